"""GPBoost's stationary fit of the cloud mask, as its own process. Prints JSON."""

import json
import os
from pathlib import Path

import gpboost
import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

if __name__ == "__main__":
    folder = Path(os.environ["DEEPSPAT_DATA"])
    train, test = (pd.read_csv(folder / f"cloud_{part}.csv.gz") for part in ("train", "test"))
    model = gpboost.GPModel(
        gp_coords=train[["x", "y"]].to_numpy(float),
        cov_function="exponential",
        likelihood="bernoulli_logit",
        gp_approx="vecchia",
        num_neighbors=20,
    )
    model.fit(y=train["cloud"].to_numpy(), X=np.ones(len(train)))
    places, cloudy = test[["x", "y"]].to_numpy(float), test["cloud"] == 1
    chance = model.predict(gp_coords_pred=places, X_pred=np.ones(len(test)))["mu"]
    auc = mannwhitneyu(chance[cloudy], chance[~cloudy]).statistic / cloudy.sum() / (~cloudy).sum()
    print(json.dumps({"brier": f"{np.mean((chance - cloudy) ** 2):.4f}", "auc": f"{auc:.4f}"}))
