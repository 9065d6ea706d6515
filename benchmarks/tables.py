"""Real tables at three or four sites, with default weights, against scikit-learn on the pooled table.

    python benchmarks/tables.py [raw] [standardized] [nnsc] [spca] [gaps] [--wire coded] [--tables NAME ...]

Needs the bench extra, whose packages ship the tables. Each site holds consecutive rows, so that most
sites differ: iris and wine are sorted by class, and El Niño by year. It exits with 1 if a requirement is missed.
"""

import argparse
import logging
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
from sklearn import datasets
from sklearn.decomposition import NMF, PCA, SparsePCA
from sklearn.impute import KNNImputer

from d4l_net.arrays import Array
from d4l_net.data.table import Table
from d4l_net.job import Job
from d4l_net.model import Model
from d4l_net.runtime.checks import make_shard, reading_precision
from d4l_net.runtime.launcher import split_table
from d4l_net.runtime.simulator import Simulation
from d4l_net.topology.spec import Topology


def _from_statsmodels(name: str, *left_out: str) -> Array:
    frame = import_module(f"statsmodels.datasets.{name}").load_pandas().data
    return np.asarray(frame.drop(columns=list(left_out)).select_dtypes("number"), dtype=float)


#: How to load each, and its numbers of atoms and of sites.
TABLES: dict[str, tuple[Callable[[], Array], int, int]] = {
    "iris": (lambda: datasets.load_iris().data, 3, 3),
    "wine": (lambda: datasets.load_wine().data, 5, 3),
    "cancer": (lambda: datasets.load_breast_cancer().data, 8, 4),
    "diabetes": (lambda: datasets.load_diabetes(scaled=False).data, 5, 4),
    "digits": (lambda: datasets.load_digits().data, 16, 4),
    "election": (lambda: _from_statsmodels("anes96", "popul"), 5, 4),
    "crime": (lambda: _from_statsmodels("statecrime"), 3, 3),
    "el-nino": (lambda: _from_statsmodels("elnino", "YEAR"), 4, 3),
}


@dataclass(frozen=True, eq=False)
class Case:
    samples: Array
    atoms: int
    sites: int
    wire: str
    draws: int = 5  # of the blank cells, since the draw moves a small table's error by a tenth

    @property
    def scaled(self) -> Array:
        deviations = self.samples.std(axis=0)
        return np.asarray(self.samples / np.where(deviations > 0, deviations, 1))

    @property
    def standardized(self) -> Array:
        return np.asarray(self.scaled - self.scaled.mean(axis=0))

    def learn(self, samples: Array | None = None, **options: Any) -> tuple[Model, dict[str, Any]]:
        job = Job(**{"agents": self.sites, "atoms": self.atoms, "wire": self.wire} | options)
        table = Table((self.samples if samples is None else samples).astype(reading_precision(job)))
        shards = [make_shard(part, job) for part in split_table(table, job.agents)]
        journal = Simulation(job, Topology.builtin(job.topology), shards).run().journal
        assert journal.model is not None and journal.summary is not None
        return journal.model, journal.summary


#: The figures by their titles, and whether they meet the requirement.
Row = tuple[dict[str, float], bool]


def r2(samples: Array, fit: Array) -> float:
    return float(1 - np.square(samples - fit).sum() / np.square(samples - samples.mean(axis=0)).sum())


def peer_r2(peer: Any, samples: Array) -> float:
    return r2(samples, peer.inverse_transform(peer.fit_transform(samples)))


def own_r2(model: Model, summary: dict[str, Any], samples: Array, prepared: Array) -> float:
    found = r2(prepared, model.encode(samples) @ model.components)
    assert abs(found - summary["r2"]) < 2e-3, f"the summary's R² is {summary['r2']}, not {found}"
    return found


def raw(case: Case) -> Row:
    """As the table is: R² within 0.08 of PCA's."""
    model, summary = case.learn()
    own, peer = own_r2(model, summary, case.samples, case.samples), peer_r2(PCA(case.atoms), case.samples)
    return {"R²": own, "PCA": peer, "steps": summary["steps"]}, own >= peer - 0.08


def standardized(case: Case) -> Row:
    """--standardize: within 0.07 of PCA, no repeated atoms, and at least 15% of the codes zero."""
    model, summary = case.learn(standardize=True)
    own = own_r2(model, summary, case.samples, case.standardized)
    peer, zeros = peer_r2(PCA(case.atoms), case.standardized), 1 - summary["nonzeros_per_sample"] / case.atoms
    repeats = summary["duplicate_atoms"]
    figures = {"R²": own, "PCA": peer, "zero codes": zeros, "repeats": repeats, "steps": summary["steps"]}
    return figures, own >= peer - 0.07 and zeros >= 0.15 and not repeats


def nnsc(case: Case) -> Row:
    """--standardize --problem nnsc: within 0.04 of NMF. A column with negative values is shifted first."""
    case = replace(case, samples=case.samples - np.minimum(0, case.samples.min(axis=0)))
    model, summary = case.learn(standardize=True, problem="nnsc")
    own = own_r2(model, summary, case.samples, case.scaled)
    peer = peer_r2(NMF(case.atoms, max_iter=2000, random_state=0), case.scaled)
    return {"R²": own, "NMF": peer, "steps": summary["steps"]}, own >= peer - 0.04


def spca(case: Case) -> Row:
    """--standardize --problem spca --atom-nonzeros X: within 0.03 of SparsePCA, with at most 1.2 X nonzeros."""
    sparse = SparsePCA(case.atoms, method="cd", tol=1e-6, random_state=0)
    peer = peer_r2(sparse, case.standardized)
    wanted = np.count_nonzero(sparse.components_) / case.atoms
    model, summary = case.learn(standardize=True, problem="spca", atom_nonzeros=wanted)
    own, count = own_r2(model, summary, case.samples, case.standardized), np.count_nonzero(model.components)
    usual, its_summary = case.learn(standardize=True, problem="spca")
    figures = {"R²": own, "SparsePCA": peer, "X": wanted, "nonzeros": count / case.atoms}
    figures |= {"steps": summary["steps"], "default: R²": its_summary["r2"]}
    figures |= {"default: zero loadings": float(np.mean(usual.components == 0))}
    return figures, own >= peer - 0.03 and count <= 1.2 * wanted * case.atoms


def gaps(case: Case) -> Row:
    """A fifth of the cells blank, K = M: at most 1.05 times KNNImputer's root mean squared error."""
    errors = np.array([_filling_errors(case, seed) for seed in range(case.draws)])
    own, peer = np.sqrt(errors.mean(axis=0))
    worst = np.sqrt(errors[:, 0] / errors[:, 1]).max()
    return {"error": own, "KNNImputer": peer, "ratio": own / peer, "worst ratio": worst}, own <= 1.05 * peer


def _filling_errors(case: Case, seed: int) -> list[float]:
    blank = np.random.default_rng(seed).random(case.samples.shape) < 0.2
    holed = np.where(blank, np.nan, case.samples)
    model, _ = case.learn(holed, standardize=True, fit_incomplete=True, atoms=holed.shape[1])
    fills = model.prepared(model.reconstruct(holed)), KNNImputer().fit_transform(model.prepared(holed))
    return [float(np.square(filled - model.prepared(case.samples))[blank].mean()) for filled in fills]


PARTS: dict[str, Callable[[Case], Row]] = {
    part.__name__: part for part in (raw, standardized, nnsc, spca, gaps)
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the figures of docs/tables.md.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} [all]")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--wire", choices=("exact", "coded"), default="exact")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= PARTS.keys():
        parser.error(f"give parts from {', '.join(PARTS)}")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")  # the peers' own, about convergence
    all_met = True
    for part in (PARTS[name] for name in arguments.parts or PARTS):
        print(f"\n{part.__doc__}\n")
        for name in arguments.tables:
            load, atoms, sites = TABLES[name]
            figures, met = part(Case(load(), atoms, sites, arguments.wire))
            if name == arguments.tables[0]:
                print(f"| table | {' | '.join(figures)} | met |\n|{'---|' * (len(figures) + 2)}")
            cells = " | ".join(
                f"{figure:.3g}" if figure < 999 else str(figure) for figure in figures.values()
            )
            print(f"| {name} | {cells} | {'yes' if met else 'NO'} |", flush=True)
            all_met &= met
    sys.exit(not all_met)


if __name__ == "__main__":
    main()
