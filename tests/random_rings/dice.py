"""Random choices for the generators of rings."""

import random


class Dice(random.Random):
    def about(self, size):
        """Of either sign, and at least half this size."""
        return round(size * self.uniform(0.5, 1) * self.choice((-1, 1)), 9)

    def some(self, chance, **sizes):
        """Each of these parameters with this chance."""
        return {key: self.about(size) for key, size in sizes.items() if self.random() < chance}

    def either(self, *choices):
        return self.choice(choices)
