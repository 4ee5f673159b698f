"""Run campaigns, and compare them with having none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._model.forcing import pulse
from ..._model.model import Model
from ..._point.job import Job
from ..._store.tally import Tally
from ..._sweep.result import input_attrs
from ..._types import Columns
from ..checks import study_settings

START, DURATION = "start", "duration"
OUTCOMES = (
    "total_cases",
    "baseline_cases",
    "cases_averted",
    "cases_averted_lasting",
    "cases_postponed",
    "status",
)


@dataclass(frozen=True)
class Campaigns:
    """One pulse on each control, all sharing a start and a duration."""

    model: Model
    controls: Sequence[str]
    days: float
    follow_up: float
    options: Mapping[str, object]

    def _inputs(self, columns: Columns) -> dict[str, np.ndarray]:
        inputs = {f"{name}_level": columns[name] for name in self.controls}
        return inputs | {
            f"{name}_{key}": columns[key] for name in self.controls for key in (START, DURATION)
        }

    def job(self, example: Columns, days: float, *, gradients: bool = False) -> Job:
        inputs = self._inputs(example)
        outputs = ["total_cases", *(f"total_cases_gradient_{name}" for name in inputs if gradients)]
        forced = self.model.force(
            **{name: pulse(0, 0, example[name].max()) for name in self.controls}
        )
        return Job(forced, inputs, study_settings(self.options, outputs=outputs, days=days))

    def run(self, job: Job, columns: Columns) -> dict[str, np.ndarray]:
        return job.at_points(self._inputs(columns))

    def outcomes(self, columns: Columns) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
        """Cases against no campaign, at the horizon and again after the follow-up."""
        both = {name: np.append(x, 0 if name == DURATION else x[0]) for name, x in columns.items()}
        jobs = [self.job(both, days) for days in (self.days, self.days + self.follow_up)]
        soon, later = (self.run(job, both) for job in jobs)
        status = np.maximum(soon["status"], later["status"])
        Tally.of(status).warn_of_failures({name: (0, x) for name, x in both.items()})
        cases, eventual = soon["total_cases"], later["total_cases"]
        averted, lasting = cases[-1] - cases[:-1], eventual[-1] - eventual[:-1]
        unit = {
            key: x for key, x in jobs[0].variables["total_cases"].attrs.items() if key == "units"
        }
        end = f"day {self.days:g}"
        described = {
            "total_cases": (cases[:-1], f"cases by {end}"),
            "baseline_cases": (
                np.full_like(averted, cases[-1]),
                f"cases by {end} with no campaign",
            ),
            "cases_averted": (averted, f"cases averted by {end}"),
            "cases_averted_lasting": (
                lasting,
                f"cases still averted by day {self.days + self.follow_up:g}",
            ),
            "cases_postponed": (
                np.clip(averted - lasting, 0, np.maximum(averted, 0)),
                f"averted cases that only come after {end}",
            ),
        }
        results = {name: (x, {"long_name": text, **unit}) for name, (x, text) in described.items()}
        return results | {"status": (np.maximum(status[:-1], status[-1]), {})}

    def attrs(self, name: str) -> dict[str, str]:
        if name in self.controls:
            return input_attrs(self.model, name) | {"long_name": "level during the campaign"}
        return {
            "long_name": "first day of the campaign" if name == START else "length of the campaign",
            "units": "day",
        }
