"""What a site keeps for privacy's sake, as one job sees it. The runtime supplies the entropy and the disk."""

from collections.abc import Callable

from d4l_net.arrays import Array


class Vault:
    """This one keeps everything in memory, and knows of no other job."""

    def __init__(self, entropy: Callable[[int], bytes]) -> None:
        #: Gives that many bytes that nobody could predict; never from the job's seed.
        self.entropy = entropy
        #: For each step, the cost of the noisy sums that this job has released.
        self.charges: dict[int, float] = {}
        #: The cost of all of the site's other jobs.
        self.spent_elsewhere = 0.0
        self._sums: dict[int, Array] = {}

    def release(self, step: int, cost: float, compute: Callable[[], Array]) -> Array:
        """That step's noisy sums. They are computed and charged once, however often the step is taken."""
        sums = self.recall(step)
        if sums is None:
            sums = compute()
            self._keep(step, sums)
        if step not in self.charges:  # a crash just before this has sent nothing, and finds the sums again
            self._charge(step, cost)
        return sums

    def recall(self, step: int) -> Array | None:
        return self._sums.get(step)

    def _keep(self, step: int, sums: Array) -> None:
        self._sums[step] = sums

    def _charge(self, step: int, cost: float) -> None:
        self.charges[step] = cost
