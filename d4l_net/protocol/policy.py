"""What a site allows. It is checked before anything that follows from the site's data leaves."""

from dataclasses import dataclass

from d4l_net.errors import D4LError, ErrorKind
from d4l_net.job import Job
from d4l_net.privacy.accounting import DEFAULT_DELTA, epsilon_of
from d4l_net.privacy.vault import Vault


@dataclass(frozen=True)
class Policy:
    """Each field is a key of the policy file. A refusal's message goes to the hub, so it tells nothing of the data."""

    allow_init_samples: bool = False
    min_samples: int = 1  # in this site's own shard
    min_agents: int = 1  # this one included
    problems: tuple[str, ...] | None = None  # None allows all
    require_masks: bool = False
    max_epsilon: float | None = None  # over all of this site's jobs,
    delta: float = DEFAULT_DELTA  # at this δ

    def check_job(self, job: Job) -> None:
        if job.init == "samples" and not self.allow_init_samples:
            raise _refusal(
                "--init samples would send its samples", "allow-init-samples", "leave that option out"
            )
        if self.problems is not None and job.problem not in self.problems:
            allowed = ", ".join(self.problems) or "none"
            raise _refusal(f"the problem is {job.problem}", "problems", f"it allows {allowed}")
        if self.require_masks and not job.masks:
            raise _refusal("its sums would go unmasked", "require-masks", "add --masks")
        if self.max_epsilon is not None and job.epsilon is None:
            raise _refusal("the job is not differentially private", "max-epsilon", "add --epsilon")
        self.check_members(job.agents)

    def check_budget(self, job: Job, samples: int, vault: Vault) -> None:
        """The whole job must fit into what is left, before any of it is spent. `samples` are those of all sites."""
        if self.max_epsilon is None:
            return
        budget = job.budget(samples)
        unpaid = max(0, budget.releases - len(vault.charges)) * budget.cost / budget.releases
        after = epsilon_of(vault.spent_elsewhere + sum(vault.charges.values()) + unpaid, self.delta)
        if after > self.max_epsilon * (1 + 1e-9):  # a job may use up exactly what is allowed
            before = epsilon_of(vault.spent_elsewhere, self.delta)
            raise _refusal(
                f"its total ε would go from {before:.4g} to {after:.4g} at δ = {self.delta:g}",
                "max-epsilon",
                f"it allows {self.max_epsilon:g}, so lower --epsilon",
            )

    def check_members(self, agents: int) -> None:
        """At the start, and again in every epoch, since members may leave."""
        if agents < self.min_agents:
            raise _refusal(f"the job has {agents} agents", "min-agents", f"it asks for {self.min_agents}")

    def check_samples(self, samples: int) -> None:
        if samples < self.min_samples:
            raise _refusal(
                "its shard is too small", "min-samples", f"it asks for {self.min_samples:,} samples"
            )


#: Of a site that has no policy file.
PERMISSIVE = Policy(allow_init_samples=True)


def _refusal(fact: str, key: str, remedy: str) -> D4LError:
    return D4LError(
        f"the site's policy refuses this job: {fact}, against '{key}'; {remedy}", ErrorKind.POLICY
    )
