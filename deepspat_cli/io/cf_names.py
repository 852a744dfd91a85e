"""What each column of results means, in words for a file that describes itself."""

import re

IN_RESPONSE_UNITS = ("mean", "sd", "sd_obs", "lower", "upper", "observed", "location", "scale")
LONG_NAMES = {
    "mean": "predictive mean",
    "sd": "predictive standard deviation of the noise-free process",
    "sd_obs": "predictive standard deviation of a new observation",
    "lower": "lower end of the 95% interval for a new observation",
    "upper": "upper end of the 95% interval for a new observation",
    "mean_lower": "lower end of the 95% interval for the noise-free process",
    "mean_upper": "upper end of the 95% interval for the noise-free process",
    "latent_mean": "predictive mean of the field, on the scale of the link",
    "latent_sd": "predictive standard deviation of the field, on the scale of the link",
    "presence": "probability that a new observation is positive",
    "presence_lower": "lower end of the 95% interval for the probability of a positive value",
    "presence_upper": "upper end of the 95% interval for the probability of a positive value",
    "extrapolated": "whether the point or a covariate is far outside the training domain",
}
LONG_NAMES_OVER_TIME = {
    "mean": "predictive mean over the period",
    "sd": "predictive standard deviation of the noise-free mean over the period",
    "lower": "lower end of the 95% interval for the mean that a station would record",
    "upper": "upper end of the 95% interval for the mean that a station would record",
    "times": "number of times that the mean is over",
}
COUNT = re.compile(r"count_above_(?P<value>-?\d[\d.e+-]*)(?P<part>_lower|_upper)?")
QUANTILE = re.compile(r"q_(0\.\d+|[\d.]+e-\d+)")
EXCEEDANCE = re.compile(r"p_above_(-?\d[\d.e+-]*)")
OF_A_LEVEL = {
    "_sd": "standard deviation of the ",
    "_lower": "lower end of the 95% interval for the ",
    "_upper": "upper end of the 95% interval for the ",
}
NUMBER, LIMIT = r"(?P<number>-?\d[\d.e+-]*)", r"(?P<years>_years)?(?P<part>_sd|_lower|_upper)?"
OF_EXTREMES = {
    "return_level": "level that is passed once in {number} {unit}s on average",
    "change": "change by the contrast in the level that is passed once in {number} {unit}s",
    "return_period": "mean number of {unit}s for each time that {number} is passed",
    "risk_ratio": "factor by which the contrast changes the probability of passing {number}",
    "p_above": "probability that a new observation is above {number}",
    "p_below": "probability that a new observation is below {number}",
}
EXTREME = re.compile(f"(?P<kind>{'|'.join(OF_EXTREMES)})_{NUMBER}{LIMIT}")


def long_names_of(names: list[str], period_unit: str) -> dict[str, str]:
    if set(LONG_NAMES_OVER_TIME) <= set(names):
        return {name: _long_name_over_time(name) for name in names}
    return {name: _long_name(name, period_unit) for name in names}


def in_response_units(name: str) -> bool:
    name = name.removeprefix("mean_")  # of a family's expected value
    is_a_level = (extreme := EXTREME.fullmatch(name)) and extreme["kind"] in (
        "return_level",
        "change",
    )
    return bool(name in IN_RESPONSE_UNITS or QUANTILE.fullmatch(name) or is_a_level)


def _long_name(name: str, period_unit: str) -> str:
    if extreme := EXTREME.fullmatch(name):
        unit = "year" if extreme["years"] else period_unit
        meaning = OF_EXTREMES[extreme["kind"]].format(number=extreme["number"], unit=unit)
        return OF_A_LEVEL.get(extreme["part"], "") + meaning
    subject = "the noise-free process" if name.startswith("mean_") else "a new observation"
    if level := QUANTILE.fullmatch(name.removeprefix("mean_")):
        return f"{level[1]} quantile of {subject}"
    if value := EXCEEDANCE.fullmatch(name.removeprefix("mean_")):
        return f"probability that {subject} is above {value[1]}"
    return LONG_NAMES.get(name, name)


def _long_name_over_time(name: str) -> str:
    if count := COUNT.fullmatch(name):
        return OF_A_LEVEL.get(count["part"], "expected ") + (
            f"number of times in the period that a station would record above {count['value']}"
        )
    if level := QUANTILE.fullmatch(name):
        return f"{level[1]} quantile of the mean that a station would record"
    return (LONG_NAMES | LONG_NAMES_OVER_TIME).get(name, name)
