"""Optuna's GP sampler on noisy net benefit. See frontier_peers.py. Written for Optuna 5.1.

The process, its priors and the acquisition function are Optuna's. Two things differ, so that it
keeps to the constraints and so that 600 runs take seconds:

- The acquisition function is maximised over allowed strategies: a random sample, the best of the
  last step, and their neighbours.
- The kernel's parameters are refitted whenever the runs have grown by a tenth, not at every run.

It recommends by its posterior mean, over all strategies ("mean") or those that it ran ("run").
"""

from unittest import mock

import numpy as np
import optuna
import torch
from optuna._gp import gp
from scipy.spatial import KDTree

GROWTH = 1.1
RANDOM, KEPT, NEIGHBOURS = 192, 8, 12
fit_kernel_params = gp.fit_kernel_params


class Sampler(optuna.samplers.GPSampler):
    def __init__(self, space, seed):
        super().__init__(seed=seed, n_startup_trials=0)
        self.rng, self.fitted_at, self.kept = np.random.default_rng(seed), 0, np.array([], int)
        self.distributions, columns, steps = {}, [], []
        for name, keys in sorted(space.settings.items()):  # Optuna's order and scale
            x = space.strategies[name]
            if values := keys.get("values"):
                self.distributions[name] = optuna.distributions.CategoricalDistribution(values)
                columns.append(np.array([values.index(each) for each in x]))
                steps.append(columns[-1])
            else:
                low, high = keys["low"], keys["high"]
                self.distributions[name] = optuna.distributions.IntDistribution(low, high)
                columns.append((x - low + 0.5) / (high - low + 1))
                steps.append(x)
        self.points, self.tree = np.column_stack(columns), KDTree(np.column_stack(steps))

    def _optimize_acqf(self, acqf, best_params):
        near = self.tree.query(self.tree.data[self.kept], NEIGHBOURS)[1].ravel()
        rows = np.union1d(near, self.rng.integers(len(self.points), size=RANDOM))
        self.kept = rows[np.argsort(-acqf.eval_acqf_no_grad(self.points[rows]))[:KEPT]]
        return self.points[self.kept[0]]

    def fit(self, X, Y, is_categorical, gpr_cache, **others):
        if len(Y) >= GROWTH * self.fitted_at:
            self.fitted_at = len(Y)
            return fit_kernel_params(X, Y, is_categorical, gpr_cache=gpr_cache, **others)
        process = gp.GPRegressor(
            *map(torch.from_numpy, (is_categorical, X, Y)),
            gpr_cache.inverse_squared_lengthscales,
            gpr_cache.kernel_scale,
            gpr_cache.noise_var,
        )
        process._cache_matrix()
        return process

    def posterior_mean(self):
        (process,) = self._gprs_cache_list
        with torch.no_grad():
            pieces = torch.from_numpy(self.points).split(128)
            return torch.cat([process.kernel(x) @ process._cov_Y_Y_inv_Y for x in pieces]).numpy()


def search(space, budgets, seed):
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    torch.set_num_threads(1)
    sampler, rng, rows = Sampler(space, seed), np.random.default_rng([seed, 1]), []
    study = optuna.create_study(direction="maximize", sampler=sampler)
    draws = space.quantiles(rng.random((max(budgets) + 1, len(space.parameters))))
    for row in rng.integers(len(space), size=10):  # as many as Optuna starts with
        study.enqueue_trial({name: x[row].item() for name, x in space.strategies.items()})
    with mock.patch("optuna.samplers._gp.sampler.gp.fit_kernel_params", sampler.fit):
        for runs in range(max(budgets) + 1):
            trial = study.ask(sampler.distributions)
            if runs in budgets:
                mean = sampler.posterior_mean()
                yield "mean", runs, mean.argmax()
                yield "run", runs, rows[mean[rows].argmax()]
            rows.append(space.index(trial.params))
            parameters = {name: each[runs] for name, each in draws.items()}
            study.tell(trial, space.gain_at(rows[-1:], parameters).item())
