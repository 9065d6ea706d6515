"""Denoising a photograph with a dictionary of its patches."""

from d4l_net.apps.denoise.rebuilding import psnr, rebuild

__all__ = ["psnr", "rebuild"]
