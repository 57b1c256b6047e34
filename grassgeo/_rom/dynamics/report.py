"""The report of `fit_dynamics`."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class DynamicsReport:
    """Every error is ||Q - prediction|| / ||Q - reference|| over the whole state and all runs.

    Attributes:
        runs: how many the dynamics were learned from.
        error: of predicting each run from its first state, by dynamics that were fitted without it,
            and chosen by the errors on the other runs.
        projection_error: of the basis alone, which no prediction beats.
        mean_run_error: of the mean of the other runs, in the basis.
        basis_saw_runs: whether the basis was fitted to any of them. `error` is then optimistic.
        unseen_runs: how many the basis did not see.
        unseen_error: `error` on those alone, or None.
        degree, ridge: the polynomial degree and the ridge penalty of the best regression.
        time_nodes: between how many times its operators vary linearly; 1 if they are constant.
        run_errors: (runs,), `error` for each run by itself. None in files of format 2.
        out_of_step: whether the basis is not aligned, and `align=True` would give the runs clocks.
    """

    runs: int
    error: float
    projection_error: float
    mean_run_error: float
    basis_saw_runs: bool
    unseen_runs: int
    unseen_error: float | None
    degree: int
    ridge: float
    time_nodes: int
    run_errors: np.ndarray | None = None
    out_of_step: bool = False

    def __repr__(self) -> str:
        errors = {
            "prediction": self.error,
            "projection": self.projection_error,
            "mean run": self.mean_run_error,
        }
        caveat = "The basis saw none of these runs."
        if self.basis_saw_runs and self.unseen_error is None:
            caveat = (
                "The basis saw these runs and the dynamics did not, so a new run may fare worse."
            )
        elif self.basis_saw_runs:
            caveat = (
                f"The basis saw {self.runs - self.unseen_runs} of these runs; on the rest the "
                f"prediction's error is {self.unseen_error:.4g}."
            )
        if self.run_errors is not None:
            least, most = self.run_errors.min(), self.run_errors.max()
            caveat = f"Single runs range from {least:.2g} to {most:.2g}.\n{caveat}"
        if self.out_of_step:
            caveat += "\nThe runs are out of step. Fit with fit_runs, or align=True (--align)."
        titles = f"{'error on':<24}" + "".join(f"{title:>14}" for title in errors)
        cells = "".join(f"{error:>#14.4g}" for error in errors.values())
        return f"{titles}\n{f'{self.runs} runs, each left out':<24}{cells}\n{caveat}"
