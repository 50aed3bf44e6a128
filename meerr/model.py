"""The model: a formula bound to data."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from meerr._arrays import Array
from meerr.arguments import Seed, as_seed, check_count
from meerr.checks.diagnostics import Checks
from meerr.checks.guards import data_warnings
from meerr.checks.occasions import repeated_for_the_outcome
from meerr.encoding import reuse
from meerr.encoding.arguments import from_arguments
from meerr.encoding.design import Design
from meerr.encoding.labels import read_start
from meerr.errors import InputError, InputTypeError, require_choice, warn
from meerr.estimators.base import Settings
from meerr.estimators.bootstrap import bootstrapped, refuse_unresampled
from meerr.estimators.record import BOOTSTRAP
from meerr.estimators.registry import ESTIMATORS
from meerr.estimators.rules import fit_by
from meerr.estimators.simex import EXTRAPOLANTS, MOST_DRAWS
from meerr.misplaced import directing_options
from meerr.prediction.analysis import Analysis
from meerr.report import facts
from meerr.report.summary import Summary
from meerr.resources import computing
from meerr.results import Results
from meerr.storage import files, pickling
from meerr.terms.scope import caller_variables


@directing_options
class MeasurementErrorModel:
    """A regression in which covariates are measured with error.

    Make one with `meerr.eiv`, which is `from_formula`.

    Attributes
    ----------
    formula : str
    endog_names : str
        The outcome.
    exog_names : list of str
        The coefficients.
    nobs : int
        The number of rows used.

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> model = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp)
    >>> model.formula
    'totchol ~ X | sbp1 ~ X + N(0, 5)'
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self.formula = design.specification.text
        self.nobs = design.problem.n
        self.endog_names = design.outcome.label
        self.exog_names = list(design.predictor.names)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        known: Mapping[str, float] | None = None,
        family: object = "gaussian",
        sigma_formula: str | None = None,
        mean_function: Callable[[Array], Array] | None = None,
        parameters: Mapping[str, float] | None = None,
        working_model: object = "auto",
        validation: str | Mapping[str, str] | None = None,
        validation_strata: str | Sequence[str] | ArrayLike | None = None,
        validation_prob: str | ArrayLike | None = None,
        external: Any = None,
        error_corr: float | Mapping[tuple[str, str], float | str] | None = None,
        weights: str | ArrayLike | None = None,
        cluster: str | ArrayLike | None = None,
        strata: str | ArrayLike | None = None,
        replicate_weights: str | Sequence[str] | ArrayLike | None = None,
        replicate_type: str | None = None,
        replicate_scale: float | None = None,
        replicate_rscales: ArrayLike | None = None,
        rho: float | None = None,
        fpc: str | ArrayLike | None = None,
        lonely_psu: str = "fail",
        subject: str | None = None,
        shift: bool = False,
        repeats: str = "auto",
        trials: str | None = None,
        offset: str | ArrayLike | None = None,
        exposure: str | ArrayLike | None = None,
        subset: str | ArrayLike | None = None,
        missing: str = "drop",
    ) -> "MeasurementErrorModel":
        """Make an errors-in-variables model.

        Parameters
        ----------
        formula : str
            The outcome part, then a measurement part for each latent variable, such as
            ``"y ~ poly(X, 2) + age | W ~ X + N(0, 0.3)"``. A formula is code: it is
            evaluated with your variables and functions.
        data : DataFrame
            A pandas, polars, Arrow or astropy table, or a dict of columns. It is never
            changed.
        known : dict, optional
            Fixed values by name. ``sigma`` is the outcome's error sd, and ``df`` the
            degrees of freedom of the t family, 4 by default.
        family : str, statsmodels family or Family
            "gaussian", "binomial", "poisson", "negativebinomial", "gamma", "t",
            "shash", "ordinal", "cox" or "weibull".
        sigma_formula : str, optional
            Terms for log ``sigma``, such as ``"X + female"``.
        mean_function : callable, optional
            Applied to the linear predictor to give the mean, such as ``np.sin``.
        parameters : dict, optional
            Names and start values, for a mean written out in full as in R's ``nls``.
        working_model : str, frozen scipy distribution, or a list of them
            A guess at the latent variable's distribution: "auto" (flexible), "normal"
            or "uniform". A wrong guess costs the coefficients and the intervals only
            precision, but it biases ``predict`` and ``predict_latent``. Of a list, the
            one with the shortest interval is kept.
        validation : str or dict, optional
            A column with the latent variable's true value in some rows, else NaN. With
            several latent variables, a dict of such columns by name.
        validation_strata : str, list of str or array, optional
            The columns within whose cells rows were validated at random.
        validation_prob : str or array, optional
            Each row's chance of being validated. With neither of these two, the
            validated rows count as a random sample, and that is checked.
        external : DataFrame, optional
            A separate study, whose replicates or true values inform the error only.
        error_corr : float or dict, optional
            The correlation of the errors: one number for all pairs, or a dict from a
            pair of latent names to a number or a column. By default it is estimated
            from replicates or validated rows, and is otherwise 0.
        weights, cluster, strata : str or array, optional
            The sampling design. The weights' scale does not matter, and clusters nest
            in strata.
        replicate_weights : str, list of str or DataFrame, optional
            In place of clusters and strata: columns of full weights, or a regular
            expression that is found in their names, as in R.
        replicate_type : str, optional
            "BRR", "Fay", "JK1", "JK2", "JKn", "bootstrap", "ACS",
            "successive-difference" or "other", as ``type`` in R's ``svrepdesign``.
        replicate_scale : float, optional
            Multiplies the replicates' sum of squares, as R's ``scale`` does.
        replicate_rscales : float or array, optional
            Multiplies each replicate's square, as R's ``rscales`` does. For "JKn" it
            is read from the weights, unless they were adjusted after the deletion.
        rho : float, optional
            Fay's factor.
        fpc : str or array, optional
            The number of units in each stratum's population, or the share sampled.
        lonely_psu : {"fail", "certainty", "adjust"}
            Whether a stratum with one cluster is refused, adds no variance, or is
            compared with the mean of all.
        subject : str, optional
            The column that names subjects, whose rows share their true values and pool
            their readings. If only readings differ between a subject's rows, it is one
            observation. Otherwise each row is one, and subjects are the clusters.
        shift : bool
            Whether each later replicate has a level of its own. The first is right.
        repeats : {"auto", "all", "calibration"}
            With "calibration", only a row's first reading measures the true value, and
            the others inform the error. "auto" takes that if the outcome predicts how
            many readings a row has, and else "all".
        trials : str, optional
            The column that counts the trials, for a binomial outcome that is a share.
        offset, exposure : str or array, optional
            Added to the linear predictor; ``exposure`` as its log.
        subset : str or array, optional
            True for the rows to fit, or their labels. The others stay in the sampling
            design, as rows of weight 0 do.
        missing : {"drop", "raise"}
            What to do with incomplete rows.

        Returns
        -------
        MeasurementErrorModel

        Examples
        --------
        >>> import meerr
        >>> diet = meerr.datasets.load("nhanes_diet")
        >>> formula = "log(hdl) ~ X + age | log(sugar1) + log(sugar2) ~ X + N(0, s)"
        >>> meerr.eiv(formula, diet).fit(method="moments").converged
        True
        """
        arguments = {
            "known": known,
            "family": family,
            "sigma_formula": sigma_formula,
            "mean_function": mean_function,
            "parameters": parameters,
            "working_model": working_model,
            "validation": validation,
            "validation_strata": validation_strata,
            "validation_prob": validation_prob,
            "external": external,
            "error_corr": error_corr,
            "weights": weights,
            "cluster": cluster,
            "strata": strata,
            "replicate_weights": replicate_weights,
            "replicate_type": replicate_type,
            "replicate_scale": replicate_scale,
            "replicate_rscales": replicate_rscales,
            "rho": rho,
            "fpc": fpc,
            "lonely_psu": lonely_psu,
            "subject": subject,
            "shift": shift,
            "repeats": repeats,
            "trials": trials,
            "offset": offset,
            "exposure": exposure,
            "subset": subset,
            "missing": missing,
        }
        design = from_arguments(formula, data, caller_variables(), arguments)
        if repeats == "auto" and (names := repeated_for_the_outcome(design)):
            design = reuse.with_first_readings(design, names)
        return cls(design)

    def fit(
        self,
        method: str | None = "auto",
        start_params: ArrayLike | Mapping[str, float] | None = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        use_t: bool = True,
        random_state: Seed = 0,
        draws: int = 200,
        extrapolant: str = "quadratic",
        maxiter: int | None = None,
        disp: bool = True,
    ) -> Results:
        """Fit the model, and check its assumptions.

        Parameters
        ----------
        method : str
            "auto" keeps the efficient score where the data support its assumptions, and
            takes the corrected score where they do not. "semiparametric" is always the
            efficient score. "moments" is the corrected score, which needs no
            distribution for the outcome. "two_phase" needs validated rows, and no model
            of the error. "regression_calibration" and "simex" are
            approximate. "naive" takes the measurement for the truth. "direct" is a
            kernel regression, and has no coefficients.
        start_params : array, dict or Series, optional
            Start values for the coefficients. By default they are searched for.
        cov_type : {"HC0", "HC1", "HC2", "HC3", "cluster", "bootstrap"}, optional
            The kind of sandwich. The default is "HC3", or "cluster" for a model with
            clusters or strata. "bootstrap" repeats the whole fit on resamples of the
            sampling units, in parallel under ``joblib.parallel_config``.
        cov_kwds : dict, optional
            ``{"groups": ...}`` for "cluster", as in statsmodels, or for "bootstrap".
        use_t : bool
            Whether tests and limits use the t distribution, or the normal.
        random_state : int or numpy.random.Generator
            Seeds SIMEX and the bootstrap.
        draws : int
            The bootstrap's resamples, and SIMEX's data sets at each level of added
            error.
        extrapolant : {"quadratic", "linear", "rational"}
            SIMEX's curve.
        maxiter : int, optional
            The most steps that the solver may take.
        disp : bool
            Whether a long fit shows its progress in a terminal or a notebook.

        Returns
        -------
        Results

        References
        ----------
        Tsiatis and Ma (2004). Locally efficient semiparametric estimators for
        functional measurement error models. *Biometrika* 91.

        Nakamura (1990). Corrected score function for errors-in-variables models.
        *Biometrika* 77.

        Examples
        --------
        >>> import meerr
        >>> bp = meerr.datasets.load("nhanes_bp")
        >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
        >>> results.method
        'moments'
        """
        model = self._clustered(cov_type, cov_kwds)
        design = design_of(model)
        method = "auto" if method is None else method
        require_choice("method", method, ["auto", *ESTIMATORS])
        require_choice("extrapolant", extrapolant, EXTRAPOLANTS)
        settings = Settings(
            start=read_start(design, start_params),
            cov_type=cov_type,
            use_t=bool(use_t),
            seed=as_seed(random_state),
            draws=check_count("draws", draws, 2, MOST_DRAWS),
            extrapolant=extrapolant,
            maxiter=None if maxiter is None else check_count("maxiter", maxiter, 1),
        )
        if cov_type == BOOTSTRAP:
            refuse_unresampled(design)
        # These come first, since they may be why the fit fails.
        corrects = method == "auto" or ESTIMATORS[method].corrects
        for message in data_warnings(design, corrects):
            warn(message)
        with computing("meerr: fitting", quiet=not disp):
            checks = fit_by(design, method, settings, Checks)
        if cov_type == BOOTSTRAP:
            resampled = bootstrapped(checks.record, method, Checks, disp)
            checks = checks.reported_as(resampled)
        analysis = Analysis(checks)
        with computing("meerr: fitting", quiet=not disp):
            messages = analysis.warnings
        for message in messages:
            warn(message)
        return Results(model, analysis)

    def _clustered(
        self, cov_type: str | None, cov_kwds: Mapping[str, object] | None
    ) -> "MeasurementErrorModel":
        if not cov_kwds:
            return self
        if cov_type not in ("cluster", BOOTSTRAP) or list(cov_kwds) != ["groups"]:
            raise InputError(
                "cov_kwds= takes only {'groups': ...}, with cov_type='cluster' or "
                "'bootstrap'."
            )
        return type(self)(reuse.in_clusters(self._design, cov_kwds["groups"]))

    def _summary(self) -> Summary:
        design = self._design
        blocks = [facts.model_facts(design), *facts.measurement_facts(design, None)]
        title = "Measurement Error Model (not fitted)"
        return Summary(title, self.formula, blocks, design.warnings)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def __copy__(self) -> "MeasurementErrorModel":
        return type(self)(self._design)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (pickling.PickledDesign(self._design),)


eiv = MeasurementErrorModel.from_formula


def design_of(model: object) -> Design:
    """Return the design of a study's model, refusing anything that is not a model."""
    if not isinstance(model, MeasurementErrorModel):
        raise InputTypeError(
            f"Expected a model from meerr.eiv, not {type(model).__name__}. For fitted "
            "results, pass results.model."
        )
    return model._design


def load(
    path: str | os.PathLike[str], functions: Mapping[str, object] | None = None
) -> Results:
    """Read results that `Results.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Your own functions that the formula calls, by name. A ``mean_function`` of your
        own goes under "mean_function", and a family of your own under "family".

    Returns
    -------
    Results

    Examples
    --------
    >>> import meerr
    >>> bp = meerr.datasets.load("nhanes_bp")
    >>> results = meerr.eiv("totchol ~ X | sbp1 ~ X + N(0, 5)", bp).fit("moments")
    >>> results.save("cholesterol.meerr")
    >>> meerr.load("cholesterol.meerr").params.equals(results.params)
    True
    """
    record = files.load(path, functions or {})
    return Results(MeasurementErrorModel(record.design), Analysis(Checks(record)))
