"""The plotting methods of `Results`. They need meerr's plot extra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from meerr.errors import require_choice
from meerr.prediction.analysis import Analysis
from meerr.prediction.intervals import IntervalOptions
from meerr.report import fit_figures, paper_figures
from meerr.resources import computing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """Figures of a fit."""

    _analysis: Analysis

    def plot_curve(
        self,
        at: Mapping[str, object] | None = None,
        alpha: float = 0.05,
        *,
        latent: str | None = None,
        reference: Mapping[str, object] | None = None,
        exponentiate: bool = False,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the corrected curve with its band, the naive curve, and a rug.

        Parameters
        ----------
        at : dict, optional
            A value for any variable that is to be held, or a list of values for a curve
            each. It may give the latent variable's grid, which by default spans the
            middle 95% of its measurements.
        alpha, reference, exponentiate, simultaneous
            As for `predict_curve`. Cox's model defaults to hazard ratios at the median.
        latent : str, optional
            The latent variable along the axis; by default the first, unless ``at``
            lists over seven values of another.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> figure = results.plot_curve(simultaneous=True)
        """
        held = {} if at is None else dict(at)
        with computing("meerr: plotting"):
            asked = latent, held, alpha, reference, exponentiate, simultaneous
            return paper_figures.curve_figure(self._analysis.record, *asked, ax)

    def plot_survival(
        self, at: Any, alpha: float = 0.05, *, ax: Axes | None = None
    ) -> Figure:
        """Plot a survival curve with its band for each row of ``at``.

        Parameters
        ----------
        at, alpha
            As for `predict_survival`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import meerr
        >>> pbc = meerr.datasets.load("pbc")
        >>> formula = "Surv(years, died) ~ X | albumin ~ X + N(0, s)"
        >>> results = meerr.eiv(formula, pbc, family="cox", subject="id").fit()
        >>> figure = results.plot_survival({"X": [3, 4]})
        """
        with computing("meerr: plotting"):
            return paper_figures.survival_figure(self._analysis.record, at, alpha, ax)

    def plot_coefficients(
        self,
        alpha: float = 0.05,
        *,
        names: Sequence[str] | None = None,
        exponentiate: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the corrected and the naive coefficients, with their limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        names : list of str, optional
            The coefficients to show; by default all but the intercept.
        exponentiate : bool
            Whether to show odds, rate or hazard ratios.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> formula = "totchol ~ X + age + female | sbp1 ~ X + N(0, 5)"
        >>> results = meerr.eiv(formula, bp).fit("moments")
        >>> figure = results.plot_coefficients(names=["X", "age"])
        """
        with computing("meerr: plotting"):
            return paper_figures.coefficient_figure(
                self._analysis.record, names, alpha, exponentiate, ax
            )

    def plot_diagnostics(self, *, ax: Sequence[Axes] | None = None) -> Figure:
        """Plot the variance and the shape of the residuals, and of any errors seen.

        Parameters
        ----------
        ax : list of matplotlib.axes.Axes, optional
            One for each panel.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> figure = results.plot_diagnostics()
        """
        with computing("meerr: plotting"):
            return paper_figures.diagnostics_figure(self._analysis, ax)

    def plot_simex(self, name: str | None = None, *, ax: Axes | None = None) -> Figure:
        """Plot a coefficient against the added error, with its extrapolation.

        Parameters
        ----------
        name : str, optional
            The coefficient; by default the one that moves most.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> model = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp)
        >>> figure = model.fit("simex").plot_simex("X")
        """
        return paper_figures.simex_figure(self._analysis.record, name, ax)

    def plot_fit(
        self, alpha: float = 0.05, *, ax: Axes | None = None, **options: Any
    ) -> Figure:
        """Plot the data, the corrected and naive curves, and the prediction band.

        Other covariates are held at those of a typical row. For a normal or t outcome
        the points are moved to those covariates too. A censored value is a triangle at
        its limit, and up to 300 points have bars of one error sd.

        Parameters
        ----------
        alpha : float
            One minus the level of the band.
        ax : matplotlib.axes.Axes, optional
        **options
            ``calibration``, ``shape`` and ``error_sd``, as for `calibrate`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> figure = results.plot_fit(alpha=0.1)
        """
        checked = IntervalOptions.check(self._analysis.design, alpha, **options)
        return fit_figures.fit_figure(self._analysis, checked, ax)

    def plot_coverage(
        self,
        data: Any = None,
        by: str = "level",
        alpha: float = 0.05,
        *,
        ax: Axes | None = None,
        **options: Any,
    ) -> Figure:
        """Plot the share of outcomes that the intervals cover.

        Parameters
        ----------
        data : DataFrame, optional
            Rows with outcomes, best not those fitted. The default is the training rows.
        by : {"level", "measurement"}
            Coverage against the nominal level, or across the measurement's quantiles.
        alpha : float
            One minus the level, for ``by="measurement"``.
        ax : matplotlib.axes.Axes, optional
        **options
            As for `calibrate`. By level, the default calibration here is "efficient"
            where the method has it, which shows how well the model holds.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> figure = results.plot_coverage(bp, by="measurement")
        """
        require_choice("by", by, ["level", "measurement"])
        if by == "level" and self._analysis.fit.predictor.has_equation:
            options.setdefault("calibration", "efficient")
        checked = IntervalOptions.check(self._analysis.design, alpha, **options)
        return fit_figures.coverage_figure(self._analysis, data, by, checked, ax)

    def plot_latent(self, *, ax: Axes | None = None) -> Figure:
        """Plot the latent variable's working density over the measurement's histogram.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> figure = results.plot_latent()
        """
        return fit_figures.latent_figure(self._analysis, ax)
