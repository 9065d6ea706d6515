import math

import pytest
from dp_accounting import GaussianDpEvent
from dp_accounting.pld import PLDAccountant

from d4l_net.job import Job
from d4l_net.methods.fast.private import SENSITIVITY, noise_deviation
from d4l_net.privacy.accounting import cost_of, delta_of, epsilon_of


def independent_epsilon(delta, *releases):
    """By Google's accountant of privacy loss distributions. Each release is (noise over sensitivity, times)."""
    accountant = PLDAccountant(value_discretization_interval=1e-3)
    for multiplier, times in releases:
        accountant.compose(GaussianDpEvent(multiplier), times)
    return accountant.get_epsilon(delta)


@pytest.mark.parametrize(
    ("epsilon", "delta", "steps", "samples"),
    [(4.0, None, None, 30_000), (1.0, None, None, 500), (0.2, 1e-8, 3, 100), (12.0, 1e-3, 100, 100)],
)
def test_the_noise_that_a_job_adds_gives_its_epsilon(epsilon, delta, steps, samples):
    job = Job(epsilon=epsilon, delta=delta, steps=steps, sample_norm=1.0)
    multiplier = noise_deviation(job, job.parameters(8, samples, samples)) / SENSITIVITY
    wanted = delta or min(1e-5, 1 / (10 * samples))
    assert job.budget(samples).delta == wanted
    assert independent_epsilon(wanted, (multiplier, steps or 20)) == pytest.approx(epsilon, rel=2e-3)


def test_costs_add_up_over_jobs_and_convert_at_another_delta():
    costs = cost_of(1.0, 1e-5), cost_of(3.0, 1e-7)
    expected = independent_epsilon(1e-6, *((1 / math.sqrt(cost), 1) for cost in costs))
    assert epsilon_of(sum(costs), 1e-6) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("epsilon", [1e-6, 0.01, 1.0, 50.0, 1e4, 1e9])
@pytest.mark.parametrize("delta", [1e-100, 1e-12, 1e-5, 0.5])
def test_the_conversions_err_on_the_safe_side_at_every_extreme(epsilon, delta):
    cost = cost_of(epsilon, delta)
    assert 0 < cost < math.inf and delta_of(cost, epsilon) <= delta < delta_of(1.001 * cost, epsilon)
    assert epsilon_of(cost, delta) == pytest.approx(epsilon, rel=1e-4)
