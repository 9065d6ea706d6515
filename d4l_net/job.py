"""A job: everything that decides a result. The options and their checks stand here once."""

import math
import operator
import sys
from dataclasses import dataclass, field, fields, replace
from typing import Any, get_args

from d4l_net.arrays import Array
from d4l_net.errors import D4LError, suggest
from d4l_net.privacy.accounting import DEFAULT_DELTA, Budget
from d4l_net.privacy.pads import FEWEST_MEMBERS
from d4l_net.problems.catalog import (
    BUILT_IN,
    Parameters,
    ProblemKind,
    build_problem,
    find_problem,
)
from d4l_net.problems.defaults import Choices, Extent, check_choices, fill_in
from d4l_net.problems.problem import Problem

MAX_AGENTS = 4096
MAX_ATOMS = 8192
MAX_FEATURES = 1_000_000
MAX_MESSAGE_BYTES = 512 << 20
_PRIVATE_STEPS = 20

_TYPE_NAMES = {bool: "true or false", str: "text in quotes", int: "a whole number", float: "a finite number"}
_BOUNDS = {
    "least": ("at least", operator.ge),
    "above": ("above", operator.gt),
    "most": ("at most", operator.le),
    "below": ("below", operator.lt),
}


def _option(default: Any, summary: str, **rules: Any) -> Any:
    """Rules: `choices`, and the bounds `least` and `most` (inclusive) or `above` and `below`.

    An option that is `adjustable` may differ when a job resumes.
    """
    return field(default=default, metadata={"help": summary, **rules})


@dataclass(frozen=True)
class Job:
    """None means that the default follows from the data or the method."""

    agents: int = _option(4, "Number of agents.", least=1, most=MAX_AGENTS)
    min_agents: int | None = _option(
        None,
        "Wait while the job has fewer members [half of --agents].",
        least=1,
        most=MAX_AGENTS,
        adjustable=True,
    )
    atoms: int | None = _option(None, "Number of atoms [one a feature, at most 64].", least=1, most=MAX_ATOMS)
    seed: int = _option(0, "Seed of the start, the schedule and the probes.", least=0, most=2**32 - 1)
    dtype: str | None = _option(
        None, "Precision of local work [float32 for fast, else float64].", choices=("float32", "float64")
    )
    problem: str = _option("elastic-net", "elastic-net, nnsc, spca, supervised or low-rank-sparse.")
    l1: float | None = _option(None, "λ, the weight of ‖codes‖₁ [follows the data's spread].", least=0)
    l2: float | None = _option(None, "μ, the weight of ‖codes‖²/2 [next to none].", least=0)
    atom_l1: float | None = _option(None, "λ_D, the weight of ‖atoms‖₁ [0 unless spca].", least=0)
    atom_l2: float | None = _option(None, "μ_D, the weight of ‖atoms‖²/2 [0].", least=0)
    atom_nonzeros: float | None = _option(
        None, "spca: about this many nonzero entries an atom, in place of --atom-l1.", least=1
    )
    atom_norm: float = _option(1.0, "α, the bound on an atom's norm.", above=0)
    bound: str = _option(
        "atoms", "What α bounds: atoms, or the paper's rows of D.", choices=("atoms", "rows")
    )
    huber: float | None = _option(None, "Use the smoothed Huber loss with this δ, in data units.", above=0)
    classifier_norm: float | None = _option(None, "supervised: the bound on a classifier row.", above=0)
    classifier_offset: float | None = _option(
        None, "supervised: added to each feature that the classifier sees; the paper has 0.", least=0
    )
    label_weight: float | None = _option(
        None, "supervised: the weight of the logistic loss; the paper has 1.", above=0
    )
    rank: int | None = _option(None, "low-rank-sparse: columns of P, added to --atoms [2].", least=1)
    zeta: float | None = _option(None, "low-rank-sparse: ζ, the weight of the nuclear norm.", above=0)
    method: str = _option(
        "fast", "The algorithm.", choices=("fast", "linearized", "plain", "atc", "prox-pda")
    )
    topology: str = _option("exponential", "exponential, ring, complete, star, torus, random, or a file.")
    weights: str = _option("push-sum", "Mixing weights.", choices=("push-sum", "metropolis"))
    wire: str | None = _option(
        None,
        "Shares in a few bits an entry, or in 64 [coded for fast under d4l-coordinator start].",
        choices=("coded", "exact"),
        adjustable=True,
    )
    steps: int | None = _option(
        None, "Take exactly this many local steps [stop on convergence].", least=1, most=10**9
    )
    tol: float = _option(5e-4, "Stop when recent steps lower the objective by less than this share.", above=0)
    gamma0: float = _option(0.5, "γ⁰, the first step size of the paper's methods.", above=0, most=1)
    gamma_decay: float = _option(0.01, "ε in γ ← γ(1 − εγ).", least=0)
    gamma_power: float | None = _option(None, "Use γ⁰/ν^p with this p instead.", above=0.5, most=1)
    tau_d: float = _option(10.0, "τ_D, the proximal weight of the dictionary step.", above=0)
    tau_x: float = _option(1.0, "The floor of τ_X, the proximal weight of the code step.", above=0)
    tau_x_rule: str = _option(
        "lipschitz", "The paper's rule (a), (b) or (c) for τ_X.", choices=("constant", "lipschitz", "band")
    )
    dictionary_surrogate: str = _option(
        "linear", "The paper's surrogate for the dictionary.", choices=("linear", "exact")
    )
    beta: float = _option(0.002, "prox-pda: its penalty is this times the step number.", above=0)
    init: str = _option("random", "random, samples, or a K x M .npy or a model.")
    standardize: bool = _option(
        False, "Give each column mean 0 and deviation 1 over all sites; nnsc only divides."
    )
    fit_incomplete: bool = _option(False, "Learn from the cells that are there, if some are missing.")
    center: bool = _option(False, "Remove each sample's mean.")
    normalize: bool = _option(False, "Scale each sample to unit norm.")
    transpose: bool = _option(False, "The file has samples in columns.")
    drop: float = _option(
        0.0, "Discard this share of the messages between agents, as a test.", least=0, below=1
    )
    masks: bool = _option(False, "Hide each site's sums from all others; it takes three agents or more.")
    epsilon: float | None = _option(
        None,
        "Make all that leaves a site (ε, δ)-private for each sample; needs --sample-norm.",
        least=1e-6,
        most=1e9,
    )
    sample_norm: float | None = _option(
        None, "With --epsilon: longer prepared samples are cut to this norm.", least=1e-30, most=1e30
    )
    delta: float | None = _option(
        None, "With --epsilon: δ [the lesser of 1e-5 and 1/(10 · samples)].", least=1e-100, below=1
    )
    # The contents of the files that `--init`, `--column-scales` and `--degradation` name.
    start: Array | None = None
    start_columns: tuple[str, ...] = ()  # their feature names, which the shards must match
    column_means: Array | None = None  # with --standardize, a model's or a file's, in place of the sites'
    column_scales: Array | None = None
    degradation: Array | None = None
    biclusters: bool = False  # the default weights are those of a sparse SVD
    reading_rules: int = 2  # a job reads its shards by the rules of the release that began it

    def __post_init__(self) -> None:
        if self.epsilon is not None and self.steps is None:  # when to stop must not follow from the data
            object.__setattr__(self, "steps", _PRIVATE_STEPS)

    @property
    def kind(self) -> ProblemKind:
        return find_problem(self.problem)

    @property
    def quorum(self) -> int:
        """The fewest members with which the job goes on."""
        return max(self.min_agents or math.ceil(self.agents / 2), self.fewest_members)

    @property
    def fewest_members(self) -> int:
        """Even for a job that has been told to stop."""
        return FEWEST_MEMBERS if self.masks else 1

    @property
    def start_option(self) -> str:
        """The option that gave `start_columns`."""
        return "--column-scales" if self.start is None else "--init"

    def budget(self, samples: int) -> Budget:
        """For a job with --epsilon that begins with so many samples over all sites."""
        assert self.epsilon is not None and self.steps is not None
        return Budget(self.epsilon, self.delta or min(DEFAULT_DELTA, 1 / (10 * samples)), self.steps)

    @property
    def essence(self) -> "Job":
        """Without the options that may change when the job resumes."""
        return replace(self, **{o.name: o.default for o in fields(self) if o.metadata.get("adjustable")})  # type: ignore[arg-type]

    def check(self) -> None:
        """Refuse options that are impossible, or that do not go together. `check_job` adds the method's needs."""
        for option in fields(self):
            _check_option(option.name, getattr(self, option.name), option.metadata)
        own = self.kind
        for problem, kind in BUILT_IN.items():
            for name in kind.options:
                if getattr(self, name) is not None and name not in own.options:
                    raise D4LError(f"{flag(name)} has no meaning for {self.problem}; add --problem {problem}")
        for name in own.refuses:
            if getattr(self, name):
                raise D4LError(f"{flag(name)} does not work with {self.problem}; leave it out")
        check_choices(self._choices)
        self._check_privacy()
        if self.quorum > self.agents:
            raise D4LError(f"--min-agents {self.quorum} is more than --agents {self.agents}; lower it")
        if self.gamma0 * self.gamma_decay >= 1:
            raise D4LError(f"--gamma-decay makes the step size negative; keep it below {1 / self.gamma0:g}")
        if self.tau_x_rule == "band" and self.l2 == 0:
            raise D4LError("--tau-x-rule band needs --l2 above 0; raise it or use the rule lipschitz")
        if self.start is not None and self.atoms not in (None, len(self.start) - self._rank):
            raise D4LError(
                f"--init holds {len(self.start) - self._rank} atoms, not {self.atoms}; leave out --atoms"
            )

    def _check_privacy(self) -> None:
        if self.init == "samples" and (self.masks or self.epsilon is not None):
            raise D4LError(
                "--init samples sends raw samples, which --masks and --epsilon cannot hide; leave it out"
            )
        if self.masks and min(self.agents, self.min_agents or self.agents) < FEWEST_MEMBERS:
            raise D4LError(
                f"--masks needs --agents and --min-agents of {FEWEST_MEMBERS} or more, since of two sites each "
                "could work out the other's sums from the total; add a site, or use --epsilon"
            )
        if self.masks and self.wire == "coded":
            raise D4LError("--masks needs every bit of a share; use --wire exact")
        if self.epsilon is None:
            for name in ("sample_norm", "delta"):
                if getattr(self, name) is not None:
                    raise D4LError(f"{flag(name)} makes nothing private by itself; add --epsilon")
            return
        if not self.kind.private:
            able = ", ".join(name for name, kind in BUILT_IN.items() if kind.private)
            raise D4LError(f"--epsilon does not work with {self.problem}; use one of: {able}")
        for name in ("huber", "fit_incomplete", "atom_nonzeros"):
            if getattr(self, name):
                raise D4LError(f"{flag(name)} does not work with --epsilon; leave it out")
        if self.sample_norm is None:
            raise D4LError(
                "--epsilon needs --sample-norm: about the norm of a prepared sample, known without looking at the "
                "data; it is 1 with --normalize, and the root of the number of columns with --standardize"
            )
        if self.standardize and self.column_scales is None:
            raise D4LError(
                "--standardize would give away the sites' means and deviations, which --epsilon forbids; "
                "give public ones with --column-scales FILE, or use --normalize"
            )

    @property
    def _rank(self) -> int:
        return (self.rank or 2) if "rank" in self.kind.options else 0

    def preview(self, features: int) -> Problem:
        """The problem with stand-in weights: enough to ask what it is, before the sites have agreed on any."""
        return build_problem(self._filled_in(Extent(features, samples=1, energy=1.0)))

    def parameters(
        self,
        features: int,
        samples: int,
        energy: float,
        classes: tuple[str, ...] = (),
        variation: float | None = None,
    ) -> Parameters:
        """Fill in the defaults for data of that size.

        `energy` is the sum of its squared entries, and `variation` that of their distances from the column means.
        """
        check_choices(self._choices, features)
        parameters = self._filled_in(Extent(features, samples, energy, variation, classes))
        self._check_fit(parameters)
        return parameters

    @property
    def _choices(self) -> Choices:
        return Choices(**{option.name: getattr(self, option.name) for option in fields(Choices)})

    def _filled_in(self, data: Extent) -> Parameters:
        return fill_in(self._choices, data, self.atoms_for(data.features), self._rank)

    def atoms_for(self, features: int) -> int:
        return (self.atoms or min(features, 64)) + self._rank if self.start is None else len(self.start)

    @staticmethod
    def options_of(parameters: Parameters) -> dict[str, Any]:
        """The options that state the same problem again, whatever the data."""
        names = ["problem", "l1", "l2", "atom_l1", "atom_l2", "atom_norm", "bound", "huber"]
        names += find_problem(parameters.problem).options
        return {name: getattr(parameters, name) for name in names}

    def _check_fit(self, parameters: Parameters) -> None:
        atoms, features = parameters.atoms, parameters.features
        if self.degradation is not None and self.degradation.shape != (features, features):
            raise D4LError(f"--degradation has shape {self.degradation.shape}; give {features} x {features}")
        loss = build_problem(parameters).loss
        width = loss.groups * features
        if self.start is not None and self.start.shape[1] != width:
            raise D4LError(
                f"--init has {self.start.shape[1]} columns, not {width}; give atoms as rows of that width"
            )
        check_size(atoms, features, loss.groups)
        if loss.needs_labels and len(parameters.classes) != 2:
            found = ", ".join(parameters.classes[:6]) or "none"
            raise D4LError(
                f"{self.problem} needs labels of exactly two classes (found: {found}); check --labels"
            )


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def typed_option(name: str, value: Any) -> Any:
    """A value from a job file or an estimator, as `Job` holds it. A TypeError says what was expected."""
    annotation = Job.__annotations__[name]
    wanted = (get_args(annotation) or (annotation,))[0]
    if wanted is float and type(value) in (int, float) and abs(value) <= sys.float_info.max:
        return float(value)
    if wanted is float or type(value) is not wanted:
        raise TypeError(f"expected {_TYPE_NAMES.get(wanted, 'an array')}")
    return value


def _check_option(name: str, value: Any, rules: Any) -> None:
    if value is None:
        return
    if "choices" in rules and value not in rules["choices"]:
        raise D4LError(f"{flag(name)} '{value}' is unknown; {suggest(str(value), rules['choices'])}")
    stated = [(words, holds, rules[rule]) for rule, (words, holds) in _BOUNDS.items() if rule in rules]
    if stated and not (abs(value) < math.inf and all(holds(value, bound) for _, holds, bound in stated)):
        allowed = " and ".join(f"{words} {bound}" for words, _, bound in stated)
        raise D4LError(f"{flag(name)} {value} is impossible; give a finite number {allowed}")


def check_size(atoms: int, features: int, groups: int) -> None:
    size = 8 * (2 * atoms * groups * features + groups * atoms * (atoms + 1) // 2)
    if atoms > MAX_ATOMS or features > MAX_FEATURES or size > MAX_MESSAGE_BYTES:
        raise D4LError(
            f"{atoms} atoms of {features} features need messages of {size >> 20} MiB; the limits are "
            f"{MAX_ATOMS} atoms, {MAX_FEATURES} features and {MAX_MESSAGE_BYTES >> 20} MiB, so use fewer"
        )
