"""A controller of your own: a class with one method."""

from fermloop import Sample


class MassBalance:
    """Feeds what the culture has just consumed, and enough more to reach the setpoint."""

    inputs = ["D"]
    measures = ["S"]

    def __init__(self, feed: float, response_time: float = 2.0):
        self.feed, self.response_time = feed, response_time
        self.last = None
        self.diagnostics = {}

    def step(self, sample: Sample) -> dict[str, float]:
        D, last = sample.applied["D"], self.last
        self.last = S = sample["S"] if sample.valid["S"] else None
        if S is None or last is None:
            return {"D": D}
        uptake = D * (self.feed - last) - (S - last) / sample.dt
        self.diagnostics = {"uptake": uptake}
        wanted = (sample.setpoints["S"] - S) / self.response_time
        return {"D": (uptake + wanted) / (self.feed - S)}
