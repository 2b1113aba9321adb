"""One or two independent lives, with a constant force of mortality in each year of age."""

import numpy as np

from tests.literal.dates import NEVER, TINY


class Life:
    def __init__(self, age, sex, table):
        """`age` is a `Clock`. `table` has q by sex and age; without one, nobody dies."""
        self.age, self.rates, self.end, self.birthdays = age, None, NEVER, []
        if table is None:
            return
        self.rates = table["female" if sex.lower().startswith("f") else "male"]
        ages = self._ages_from(age.whole_years)
        self.birthdays = [age.at(x).time for x in ages]
        self.end = age.at(ages[-1])
        self.forces = [-np.log1p(-self.rates[x]) for x in ages[:-1]]
        self.hazards = np.append(0, np.cumsum(self.forces * np.diff(self.birthdays)))

    def _ages_from(self, first):
        """Up to the first age that has a q of 1, or none: all who reach it die at once."""
        ages = [first]
        while self.rates.get(ages[-1], 1) < 1:
            ages.append(ages[-1] + 1)
        return ages

    def survival(self, times, just_before=False):
        """Just before a time and at it differ only where the table ends."""
        if self.rates is None:
            return np.ones_like(times)
        within = times < self.end.time + (TINY if just_before else -TINY)
        return np.exp(-np.interp(times, self.birthdays, self.hazards)) * within

    def survival_from_age(self, age, years):
        """The chance that someone of this sex and exactly `age` lives each of `years` more."""
        ages = self._ages_from(max(int(age), min(self.rates)))
        hazards = np.append(0, np.cumsum([-np.log1p(-self.rates[x]) for x in ages[:-1]]))
        hazard = np.interp(age + years, ages, hazards) - np.interp(age, ages, hazards)
        return np.exp(-hazard) * ((age + years < ages[-1] + TINY) | (years == 0))


def any_alive(chances):
    return 1 - np.prod([1 - chance for chance in chances], axis=0)


def survival(lives, times, just_before=False):
    """The chance that the last death comes after each time."""
    return any_alive([life.survival(times, just_before) for life in lives])
