"""GPBoost's stationary fit of one study, as its own process. Prints JSON. Usage: STUDY"""

import json
import os
import sys
import time
from pathlib import Path

import gpboost
import numpy as np
import pandas as pd

STUDIES = {
    "warped_field": (["x", "y"], "z", [], {"cov_function": "exponential"}),
    "nepal_annual": (
        ["year", "lon", "lat"],
        "temp_std",
        ["elev"],
        {"cov_function": "matern_space_time", "cov_fct_shape": 0.5}
        | {"gp_approx": "vecchia", "num_neighbors": 50},
    ),
    "satellite": (
        ["lon", "lat"],
        "temp",
        [],
        {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 30},
    ),
}

if __name__ == "__main__":
    coords, response, covariates, options = STUDIES[study := sys.argv[1]]
    train, test = (
        pd.read_csv(next(Path(os.environ["DEEPSPAT_DATA"]).glob(f"{study}_{part}.csv*")))
        for part in ("train", "test")
    )
    trend, new_trend = (np.c_[np.ones(len(rows)), rows[covariates]] for rows in (train, test))
    began = time.perf_counter()
    model = gpboost.GPModel(gp_coords=train[coords].to_numpy(float), **options)
    model.fit(y=train[response].to_numpy(), X=trend)
    seconds = time.perf_counter() - began
    predicted = model.predict(
        gp_coords_pred=test[coords].to_numpy(float), X_pred=new_trend, predict_var=True
    )
    rmspe = float(np.sqrt(np.mean((predicted["mu"] - test[response]) ** 2)))
    print(json.dumps({"fit, s": seconds, "rmspe": rmspe}))
