"""Choose how many operations a point may spend in a launch, so that launches stay short."""

from dataclasses import dataclass

_FIRST_OPERATIONS = 2**27  # in all; a tenth of a second on one slow core
_FIRST_BUDGET = 2**16  # for one point; a card's thread is far slower than a core
_MOST_GROWTH = 16
_LARGEST_BUDGET = 2**30


@dataclass
class Pace:
    """What is known of one kernel on one device. Both speeds are in operations a second.

    They are learnt only from points that spent their whole budget, so they are never too high.
    """

    seconds: float  # that a launch should take
    of_device: float = 0
    of_point: float = 0

    def first_budget(self, count: int) -> int:
        in_all = max(self.seconds * self.of_device, _FIRST_OPERATIONS * (not self.of_device))
        for_one = self.seconds * self.of_point or _FIRST_BUDGET
        return _bounded(min(in_all / count, for_one))

    def next_budget(self, budget: int, unfinished: int, took: float) -> int:
        """No point joins later launches, so their time grows no faster than the budget."""
        took = max(took, self.seconds / _MOST_GROWTH)
        if took > 2 * self.seconds:  # it has slowed down, as when another program shares it
            self.of_device *= self.seconds / took
            self.of_point *= self.seconds / took
        if unfinished:
            self.of_device = max(self.of_device, budget * unfinished / took)
            self.of_point = max(self.of_point, budget / took)
        return _bounded(budget * self.seconds / took)


def _bounded(budget: float) -> int:
    return int(min(max(budget, 1), _LARGEST_BUDGET))
