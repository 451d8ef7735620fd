"""I-SPEC as scikit-learn estimators."""

import copy
import os
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d

from ispec_tasks.common import Finding, InputError, require_known, resting_on, warn_of
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import as_numbers
from ispec_tasks.data.loading import as_named_frame, is_unnamed, load_arguments, read_groups, read_weights
from ispec_tasks.data.reading import is_frame
from ispec_tasks.fitting import AUTOMATIC_NAMES, weight_parameter
from ispec_tasks.graph import PAG
from ispec_tasks.graph.identification import Candidate, Estimand, as_nodes
from ispec_tasks.model import Model, name_columns, predict_rows, restrict_model
from ispec_tasks.stability import cautions_about, fit, likely_habits, rank_threats
from ispec_tasks.stats import BINARY, CONTINUOUS, Floats, Outcome, OutcomeKind
from ispec_tasks.storage.model_folder import read_model, write_model
from ispec_tasks.storage.parameters import parameters_from
from ispec_tasks.study import IN_MEMORY, Knowledge, Study, load_study

_FURTHER_SECTIONS = ("columns", "features", "data", "discovery", "search", "min_patients")


class _ISpecEstimator(BaseEstimator):  # type: ignore[misc]
    _kind: ClassVar[OutcomeKind]
    _is_loaded = False
    # With metadata routing on, both then arrive unasked.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True, "sample_weight": True}

    def __init__(
        self,
        estimator: Any = None,
        mutable: Iterable[str] | None = None,
        site: str | None = None,
        pag: PAG | None = None,
        knowledge: Knowledge | None = None,
        given: Iterable[str] | None = None,
        *,
        procedure: str = "tested",
        method: str = "auto",
        test: str = "site_aware",
        alpha: float = 0.01,
        search: str = "graph",
        loss: str = "pooled",
        budget: int = 1_024,
        children: str = "auto",
        random_state: int | None = 0,
        patient: str | None = None,
        protection: str | float = "full",
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.estimator = estimator
        self.mutable = mutable
        self.site = site
        self.pag = pag
        self.knowledge = knowledge
        self.given = given
        self.procedure = procedure
        self.method = method
        self.test = test
        self.alpha = alpha
        self.search = search
        self.loss = loss
        self.budget = budget
        self.children = children
        self.random_state = random_state
        self.patient = patient
        self.protection = protection
        self.settings = settings

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Learn the graph, choose the best stable formula, and fit it.

        Parameters
        ----------
        X
            A DataFrame with the site's column in it, or an array, whose columns are then called x0, x1 and so on.
        y
            The outcome. The event is the label that sorts last.
        groups
            Each row's patient, so that one patient's stays are not taken for several people's.
        sample_weight
            Each row's weight when the chosen formula is fitted. The tests count every row once.

        Returns
        -------
        self
            Fitted.

        Raises
        ------
        InputError
            If the data or a setting cannot be used.
        NoStableDistribution
            If nothing useful is stable. Its message has advice.
        NotIdentifiable
            If `given` was set, and no formula in those features is stable.
        """
        frame = as_named_frame(X)
        study = self._study(frame, self._target_name(y, frame))
        outcome, classes = self._read_target(y, len(frame))
        patients = read_groups(frame, self.patient, groups)
        if sample_weight is not None:
            outcome = replace(outcome, weights=read_weights(outcome, sample_weight))
            if hasattr(self.estimator, "fit"):
                weight_parameter(self.estimator)  # refuses before the search
        find_habits = _likely_habits if self.mutable is None and self.pag is None else None
        with resting_on(study.min_patients):
            prepared, study = load_arguments(frame, outcome, study, patients, as_nodes(self.given or ()), find_habits)
            prepared = replace(prepared, inputs=prepared.inputs.with_classes(classes))
            warn_of(prepared.findings, stacklevel=2)

            facts = {
                "parameters": self.get_params(deep=False),
                "classes": classes,
                "fitted_columns": tuple(frame.columns),
            }
            model, choice = fit(prepared, study, self.given, **facts)
        self._adopt(model)
        self.candidates_ = choice.candidates  # a model keeps only the best
        for caution in cautions_about(model.predictor, choice):
            warnings.warn(caution, stacklevel=2)
        return self

    def save(self, folder: str | os.PathLike[str], *, allow_memorising: bool = False) -> None:
        """Write a model folder, which `load_model` and the command line open. It holds no pickle.

        Parameters
        ----------
        folder
            It is made if need be, and a model in it is replaced.
        allow_memorising
            Save even a learner that keeps training rows, such as nearest neighbours.

        Raises
        ------
        InputError
            If the learner keeps rows without that, or cannot be stored.
        """
        check_is_fitted(self)
        write_model(self.model_, Path(folder), allow_memorising=allow_memorising)

    def without(self, columns: Iterable[str]) -> Self:
        """The best model for a site that lacks these inputs. It needs no training rows, and keeps the protection.

        Parameters
        ----------
        columns
            Features, or the variables that they are made from. Without a habit, what it moves is left out too.

        Returns
        -------
        self
            A new fitted estimator. It gives the risks that this one gives when those columns are empty.

        Raises
        ------
        InputError
            If a name is unknown, if no input would be left, or if an earlier release stored the model.
        """
        check_is_fitted(self)
        restricted = copy.copy(self)
        restricted._adopt(restrict_model(self.model_, columns))
        return restricted

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = True
        return tags

    def _read_target(self, y: Any, n_rows: int) -> tuple[Outcome, tuple[Any, ...]]:
        values = pd.Series(column_or_1d(np.asarray(y), warn=True), name="y")
        if len(values) != n_rows:
            raise InputError(f"X has {n_rows:,} rows but y has {len(values):,}. They must match.")
        if values.hasnans:
            raise InputError(f"y has {values.isna().sum():,} missing values (NaN). Drop those rows.")
        if not self._kind.has_classes:
            return Outcome(as_numbers(values).to_numpy(), self._kind), ()
        classes = np.unique(values.tolist())
        if len(classes) != 2:
            raise InputError(
                f"Only binary classification is supported, and y has {len(classes):,} class(es). Make it binary, such "
                "as y == 'died' or y > 0, or use ISpecRegressor if it is continuous."
            )
        return Outcome((values == classes[1]).to_numpy(dtype=float), self._kind), tuple(classes.tolist())

    def _target_name(self, y: Any, frame: pd.DataFrame) -> str:
        if (name := getattr(y, "name", None)) is not None:
            return str(name)
        nodes = self.pag.nodes if isinstance(self.pag, PAG) else ()
        unmatched = [node for node in nodes if node not in frame and self.pag is not None and node != self.pag.site]
        return unmatched[0] if len(unmatched) == 1 else "y"

    def _study(self, frame: pd.DataFrame, target: str) -> Study:
        for name, kind in (("pag", PAG), ("knowledge", Knowledge), ("settings", Mapping)):
            if not isinstance(getattr(self, name), kind | None):
                raise InputError(f"'{name}' must be a {kind.__name__}, not {type(getattr(self, name)).__name__}.")
        further = self.settings or {}
        require_known(further, _FURTHER_SECTIONS, where="'settings'", what="section")
        discovery = {"method": self.method, "test": self.test, "alpha": self.alpha}
        search = {"procedure": self.procedure, "strategy": self.search, "loss": self.loss, "budget": self.budget}
        seed = int(np.random.default_rng().integers(2**31)) if self.random_state is None else self.random_state
        is_shifted = self.mutable is None or (isinstance(self.mutable, str) and self.mutable == "shifted")
        is_auto = isinstance(self.estimator, str) and self.estimator in AUTOMATIC_NAMES
        site = self.site if self.site is not None or self.pag is None or self.pag.site not in frame else self.pag.site
        data = {"ids": "shared", **further.get("data", {}), "table": IN_MEMORY, "patient": self.patient}
        study = load_study(
            {"data": data, "site": site, "features": further.get("features"), "columns": further.get("columns")},
            target={"column": target, "type": self._kind.name},
            mutable="shifted" if is_shifted else sorted(as_nodes(self.mutable)),
            protection=self.protection,
            discovery=discovery | further.get("discovery", {}),
            search=search | further.get("search", {}),
            learner={"name": self.estimator if is_auto else None, "children": self.children},
            seed=seed,
            min_patients=further.get("min_patients"),
        )
        estimator = None if is_auto else self.estimator
        return study.changed(knowledge=self.knowledge or Knowledge(), graph=self.pag, estimator=estimator)

    def _adopt(self, model: Model) -> None:
        self.model_ = model
        self.assurance_, self.evidence_ = model.record.assurance.level, list(model.record.assurance.evidence)
        self.protection_ = model.protection_level
        self.pag_ = model.pag_of_formula
        self.estimand_ = model.estimand
        self.mutable_ = sorted(model.estimand.mutable) if model.mutable else []
        self.given_ = sorted(model.estimand.given.intersection(model.estimand.inputs))
        record = model.record
        self.reach_, self.notes_ = dict(record.reach), list(record.notes or model.predictor.notes)
        self.candidates_ = tuple(Candidate(Estimand.from_dict(kept.estimand), kept.loss) for kept in record.candidates)
        self.findings_ = list(map(Finding.from_dict, record.findings))
        self.left_out_ = _left_out_in_reading(model, self.findings_) | record.left_out
        if self._kind.has_classes:
            self.classes_ = np.array(record.classes)
        columns = record.fitted_columns
        if not columns and model.inputs.features:  # a study's model takes an array of its inputs
            columns = tuple(name_columns(len(model.input_names), model, type(self).__name__, is_loaded=True))
        if columns:
            self.n_features_in_ = len(columns)
        self.__dict__.pop("feature_names_in_", None)
        if not is_unnamed(columns):
            self.feature_names_in_ = np.array(columns, dtype=object)

    def _predict_mean(self, X: Any) -> Floats:
        check_is_fitted(self)
        frame = as_named_frame(X)
        if not is_frame(X):
            frame.columns = name_columns(frame.shape[1], self.model_, type(self).__name__, is_loaded=self._is_loaded)
        predictions, findings = predict_rows(self.model_, frame)
        warn_of([*findings, *(self.model_.alert.findings() if self.model_.alert else ())], stacklevel=3)
        return predictions


def _left_out_in_reading(model: Model, findings: Collection[Finding]) -> dict[str, str]:
    """The columns of `X` that never became features, such as an id or a leak."""
    unused = set(model.record.fitted_columns) - {*model.inputs.features, model.site, model.inputs.patient}
    reasons = {name: [finding.cause for finding in findings if finding.column == name] for name in sorted(unused)}
    return {name: " ".join(causes) for name, causes in reasons.items() if causes}


def _likely_habits(cohort: Cohort) -> tuple[str, ...]:
    return tuple(sorted(likely_habits(rank_threats(cohort))))


class ISpecClassifier(ClassifierMixin, _ISpecEstimator):  # type: ignore[misc]
    """The most accurate predictor of a binary outcome that stays right when the named habits change.

    `X` is read as the commands read a file: `<0.2` is a number, and a column that looks like an id or a leak is left
    out. At prediction, a row with a missing value, an unseen level or an impossible value is scored as `without` would
    score it.

    Parameters
    ----------
    estimator
        `"auto"`, `"additive"`, or any scikit-learn classifier. The default is unregularised logistic regression.
    mutable
        The habits: columns whose mechanisms may differ at a new site. By default, the likely ones, as
        `discover` finds them. `"shifted"` takes every column that the graph joins to the site, and is the default with
        a `pag`. `[]` protects against nothing.
    site
        The column of `X` that names the hospital. With one site, leave it out and name `mutable`.
    pag
        A graph to trust, in place of learning one and testing its proposals.
    knowledge
        What is known about causes.
    given
        The features to use, in place of the search for the best ones.
    procedure, search, loss, budget
        As under `search` in a study file, where `search` is called `strategy`.
    method, test, alpha
        As under `discovery` in a study file.
    children
        As `learner.children` in a study file.
    random_state
        The seed of every split and learner.
    patient
        The column of `X` with the patient's id, if patients repeat.
    protection
        `"full"` withstands any change in the habits, even a reversal. `"auto"` guards each habit as far as the sites
        give reason. A number from 0, the ordinary model, to 1 takes away that share of its reliance on each.
    settings
        Further sections of a study file: `columns`, `features`, `data`, `discovery`, `search` and `min_patients`.
        For example, `{"columns": {"heart_rate": {"range": [20, 250]}}}`.

    Attributes
    ----------
    estimand_
        The formula that it computes. `estimand_.inputs` are the columns that a prediction needs.
    assurance_, evidence_
        `knowledge`, `checked`, `unchecked`, `partial` or `refuted`, and the reasons.
    protection_
        From 0, the ordinary model, to 1, which is full.
    reach_
        For each column, the chance that the habits move it.
    pag_, mutable_, given_
        The graph that the formula rests on, the habits, and the features that were chosen.
    candidates_, left_out_
        The formulas that were tried, and why each unused feature is.
    findings_, notes_
        What is amiss in the data, and what else the fit has to say.

    Raises
    ------
    InputError, NoStableDistribution
        From `fit`, as it describes.

    Examples
    --------
    >>> from ispec_tasks import simulate_ward
    >>> rows = simulate_ward(seed=0).training
    >>> model = ISpecClassifier(mutable=["habit"], site="site").fit(rows.drop(columns="y"), rows["y"])
    >>> model.estimand_.kind, model.predict_proba(rows[:3]).shape
    ('interventional', (3, 2))
    """

    _kind = BINARY

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def predict_proba(self, X: Any) -> Floats:
        """Each row's risk.

        Parameters
        ----------
        X
            Rows with the model's inputs. They are read as `ispec predict` reads a file.

        Returns
        -------
        numpy.ndarray : Two columns, of which the second is the probability of the event.

        Raises
        ------
        InputError
            If an input is absent, unreadable or in another unit or coding, or if the model was withheld.
        """
        probabilities = self._predict_mean(X)
        return np.column_stack([1 - probabilities, probabilities])

    def predict(self, X: Any) -> Any:
        """Each row's likelier label.

        Parameters
        ----------
        X
            Rows with the model's inputs. They are read as `ispec predict` reads a file.

        Returns
        -------
        numpy.ndarray : The event's label where its risk is above a half, and None for a row that gets no risk.

        Raises
        ------
        InputError
            If an input is absent, unreadable or in another unit or coding, or if the model was withheld.
        """
        risks = self._predict_mean(X)
        labels = self.classes_[(risks > 0.5).astype(int)]
        return np.where(np.isnan(risks), None, labels.astype(object)) if np.isnan(risks).any() else labels


class ISpecRegressor(RegressorMixin, _ISpecEstimator):  # type: ignore[misc]
    """The most accurate predictor of a continuous outcome that stays right when the named habits change.

    Parameters
    ----------
    estimator
        `"auto"`, `"additive"`, or any scikit-learn regressor. The default is unregularised least squares.
    mutable, site, pag, knowledge, given, patient, protection, settings, random_state
        As for `ISpecClassifier`. Its attributes are that one's too.
    procedure, search, loss, budget, method, test, alpha, children
        Likewise.

    Raises
    ------
    InputError, NoStableDistribution
        From `fit`, as it describes.

    Examples
    --------
    >>> from ispec_tasks.simulation.linear_system import simulate_sources
    >>> table = simulate_sources(5_000, seed=0)
    >>> model = ISpecRegressor(mutable=["X1"], site="E").fit(table.drop(columns="Y"), table["Y"])
    >>> print(model.estimand_)
    P(Y | do(X1), X2, X3) ∝ P(Y | X3) P(X2 | Y, X1)
    """

    _kind = CONTINUOUS

    def predict(self, X: Any) -> Floats:
        """Each row's expected outcome.

        Parameters
        ----------
        X
            Rows with the model's inputs. They are read as `ispec predict` reads a file.

        Returns
        -------
        numpy.ndarray : One number a row.

        Raises
        ------
        InputError
            If an input is absent, unreadable or in another unit or coding, or if the model was withheld.
        """
        return self._predict_mean(X)


def load_model(folder: str | os.PathLike[str], *, trusted: Collection[str] = ()) -> ISpecClassifier | ISpecRegressor:
    """Open a model folder.

    Parameters
    ----------
    folder
        A model folder, or a run's folder with `model/` in it.
    trusted
        The names of further types that its learner may hold. Name them only for a model that you trust.

    Returns
    -------
    ISpecClassifier or ISpecRegressor
        Fitted, and with the parameters that it was trained with.

    Raises
    ------
    InputError
        If it is no model folder, is damaged, or needs a type or a library version that is not there.

    Examples
    --------
    >>> import tempfile
    >>> from ispec_tasks.simulation.linear_system import simulate_sources
    >>> table = simulate_sources(5_000, seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ISpecRegressor(mutable=[]).fit(table[["X3"]], table["Y"]).save(folder)
    ...     load_model(folder).estimand_.inputs
    ('X3',)
    """
    return as_estimator(read_model(Path(folder), trusted=trusted))


def as_estimator(model: Model) -> ISpecClassifier | ISpecRegressor:
    kind = ISpecClassifier if model.is_binary else ISpecRegressor
    estimator = kind(**parameters_from(model))
    estimator._adopt(model)
    estimator._is_loaded = True
    return estimator
