"""What a run tells its user, kept up to date at little cost for each new result."""

from botorch_ext.loop.definition import Definition
from botorch_ext.loop.recording.history import History, Trial
from botorch_ext.loop.showing.prediction import Predictor
from botorch_ext.loop.showing.summary import FeasibleFront, Summary, observed_front
from botorch_ext.strategies import Problem
from botorch_ext.strategies.core.surrogates import ModelFactory


class Reporter:
    """Results, predictions and the observed front of a history."""

    def __init__(
        self, history: History, definition: Definition, factory: ModelFactory | None
    ) -> None:
        self.history = history
        self.definition = definition
        self.factory = factory
        self.reset()

    def reset(self) -> None:
        """Forget what was derived, which holds only for as long as the trials are only added to."""
        # The trials on the observed front of the first so many.
        self._on_front: list[Trial] = []
        self._num_seen = 0
        self._predictors: dict[int, Predictor] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_predictors": {}}

    @property
    def problem(self) -> Problem:
        """Before any result, the one that the arguments imply."""
        m = self.history.m or self.definition.expected_outcomes
        return self.definition.problem(m, self.history.has_known_noise)

    def observed_front(self, in_ask_order: bool = False) -> FeasibleFront:
        """A point that has left the front never comes back, so only the new ones are looked at."""
        trials = self._on_front + self.history.trials[self._num_seen :]
        if in_ask_order:
            trials.sort(key=lambda trial: trial.id)
        front = observed_front(trials, self.problem)
        self._on_front = front.trials
        self._num_seen = len(self.history.trials)
        return front

    def predictor(self, size: int) -> Predictor:
        """The model of the first `size` trials. The latest one is kept."""
        if size not in self._predictors:
            trials = self.history.trials[:size]
            predictor = Predictor(trials, self.history.space, self.problem, self.factory)
            self._predictors = {size: predictor}
        return self._predictors[size]

    def summary(
        self, why: str, in_ask_order: bool = False, fixed: dict[int, float] | None = None
    ) -> Summary:
        """The run as it is now. `why` begins the result's message."""
        problem = self.problem
        return Summary(
            all_trials=self.history.trials,
            size=len(self.history.trials),
            in_ask_order=in_ask_order,
            observed=self.observed_front(in_ask_order),
            predictor=self.predictor,
            space=self.history.space,
            strategy=self.definition.strategy(problem.num_outcomes),
            problem=problem,
            why=why,
            fixed=fixed or {},
        )
