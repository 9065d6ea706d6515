"""The default method: D4L's frame with tracked curvature. The paper's theorem does not cover it."""
