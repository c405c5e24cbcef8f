"""What makes each space hard: `cd benchmarks; python -m spaces [NAME ...]`."""

import sys

import numpy as np

from spaces import SPACES


def describe(space, limited):
    (gain, use), best = space.truth, space.best(limited)
    feasible = ~(limited & (use > space.limit))
    near = feasible & (gain >= 0.99 * gain[best])
    blocks = np.array([space.gains(block) for block in space.blocks])
    rivals = feasible & (gain >= 0.95 * gain[best])
    errors = [
        each.std(axis=0, ddof=1).max() / np.sqrt(len(blocks))
        for each in (
            blocks[:, [best]] / gain[best],
            (blocks[:, rivals] - blocks[:, [best]]) / gain[best],
            space.blocks[:, 2, [best]] / use[best],
        )
    ]
    at_means = space.at(np.arange(len(space)), space.means)
    naive = np.where(limited & (at_means[2] > space.limit), -np.inf, space.gains(at_means)).argmax()
    naive_score = space.score(naive, limited)

    def named(row):
        return ", ".join(f"{name} {column[row]}" for name, column in space.strategies.items())

    print(
        f"  {'with' if limited else 'without'} the limit: best {named(best)};"
        f" gain {gain[best]:.4g};"
        f" {space.limited} {use[best]:.4g}\n"
        f"    within 1%: {near.sum()} strategies,"
        f" {len(set(space.programmes[1][near]))} programmes; within 5%: {rivals.sum()}\n"
        f"    standard error: {errors[0]:.2%} of the gain, {errors[1]:.2%} in a rival's regret,"
        f" {errors[2]:.2%} of the use\n"
        f"    best at the mean parameters: {named(naive)}; loses {naive_score['regret']:.1%},"
        f" {naive_score['excess']:.1%} over the limit"
    )


for name in sys.argv[1:] or SPACES:
    space = SPACES[name]
    print(f"{name}: {len(space):,} strategies, {len(space.programmes[0]):,} programmes")
    for limited in (False, True):
        describe(space, limited)
