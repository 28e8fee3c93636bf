"""The variational analysis at the report's size, and a Newton step against LSQR.

Run with ``python -m benchmarks.varanal``. The data are synthetic.
"""

import argparse
import sys
import time
from itertools import islice

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from benchmarks import harness
from xr_geos import varanal
from xr_geos.varanal.covariance import member_covariances
from xr_geos.varanal.newton import Iterate, Minimization, newton_iterates
from xr_geos.varanal.variational import build_budgets, read_inputs

CELLS = (10, 9)
LEVELS = 37
TIMES = 168


def whole_analysis(times: int) -> int:
    """Analyse one background, and return the most memory in use, in bytes."""
    backgrounds, constraints = varanal.sample_case(
        cells=CELLS, levels=LEVELS, times=times, members=1
    )

    def work():
        took = harness.seconds(lambda: varanal.analyze(backgrounds, constraints, progress=print))
        harness.report_time("whole analysis", took, documented=35, unit="s")

    if sys.platform == "win32":
        return harness.peak_bytes(work)
    import resource

    work()
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit


def equation_22(iterate: Iterate) -> LinearOperator:
    """Return the system that a Newton step solves.

    LSQR gets it with the same scaling of states and constraints, and the same fast products.
    Only the method differs.
    """
    problem = iterate.problem

    def multiply(vector):
        state, constraints = problem.split(vector)
        force = iterate.hessian(state) + iterate.jacobian_transposed(constraints)
        top = state + problem.covariance.correlate(force)
        return np.concatenate([top.ravel(), iterate.jacobian(state).ravel()])

    def transposed(vector):
        state, constraints = problem.split(vector)
        correlated = problem.covariance.correlate(state)
        top = state + iterate.hessian(correlated) + iterate.jacobian_transposed(constraints)
        return np.concatenate([top.ravel(), iterate.jacobian(correlated).ravel()])

    size = iterate.defect.size
    return LinearOperator((size, size), multiply, transposed, dtype=np.float64)


def race(iterate: Iterate) -> tuple[float, float]:
    """Return the seconds for one Newton step, and for LSQR to reach the same residual."""
    system = equation_22(iterate)

    def residual(step):
        return np.linalg.norm(system @ step + iterate.defect) / iterate.defect_norm

    start = time.perf_counter()
    step = iterate.newton_step()
    ours = time.perf_counter() - start
    reached = residual(step)

    start = time.perf_counter()
    step, _, iterations, *_ = lsqr(system, -iterate.defect, atol=0, btol=reached, conlim=0)
    theirs = time.perf_counter() - start
    print(
        f"  {ours:6.2f} s to {reached:.1e}; LSQR {theirs:7.2f} s to {residual(step):.1e} "
        f"in {iterations:4} iterations: {theirs / ours:5.1f}x",
        flush=True,
    )
    return ours, theirs


def steps_against_lsqr(times: int, steps: int) -> float:
    """Return LSQR's time over ours, summed over the first Newton steps of an analysis."""
    backgrounds, constraints = varanal.sample_case(
        cells=CELLS, levels=LEVELS, times=times, members=1
    )
    grid, (member,), fixed = read_inputs(backgrounds, [constraints], True)
    (covariance,) = member_covariances(varanal.ErrorModel(), grid, [member.state])
    iterates = newton_iterates(Minimization(build_budgets(grid, fixed), covariance, member.state))
    harness.heading(f"Newton steps on {times} times, each to a relative residual of equation 22:")
    ours, theirs = np.sum([race(iterate) for iterate in islice(iterates, steps)], axis=0)
    return theirs / ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, default=TIMES, help="times in the whole analysis")
    parser.add_argument(
        "--lsqr-times", type=int, default=8, help=f"times in the race; {TIMES} takes minutes"
    )
    parser.add_argument("--steps", type=int, default=5, help="Newton steps in the race")
    args = parser.parse_args()
    harness.heading("The variational analysis of one synthetic background")
    peak_gigabytes = whole_analysis(args.times) / 1e9
    harness.report_cost("peak memory", peak_gigabytes, documented=0.96, unit="GB")
    ratio = steps_against_lsqr(args.lsqr_times, args.steps)
    harness.report_speed("Newton steps, speed against LSQR", ratio, documented=34)


if __name__ == "__main__":
    sys.exit(harness.run(main))
