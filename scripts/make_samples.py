"""Write the samples in data/ from the specs in configs/samples/."""

from pathlib import Path

import deepspat_cli

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    for path in sorted(ROOT.glob("configs/samples/*.yaml")):
        data = deepspat_cli.load_spec(path).data
        columns = [*data.coords, *filter(None, [data.time, data.replicate]), *data.responses]
        deepspat_cli.simulate(path)[columns].to_csv(data.path, index=False, float_format="%.5g")
