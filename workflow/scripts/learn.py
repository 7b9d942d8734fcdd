"""One learning run: its bank, and a record for the figures."""

import numpy as np
from job import log_to, write_json

import odl_caol

log_to(snakemake)
options = dict(snakemake.params.options)
del options["set"]
transform = options.pop("model", "caol") == "square-transform"
learn = odl_caol.learn_square_transform if transform else odl_caol.learn_filters
result = learn(np.load(snakemake.input[0]), **options)
print(f"{result.iterations} iterations, cost {result.costs[0]} to {result.costs[-1]}")
odl_caol.save_filters(snakemake.output.bank, result.filters)
matrix = result.filters.matrix.astype(float)
record = {
    "options": snakemake.params.options,
    "costs": result.costs.tolist(),
    "converged": result.converged,
    "kernels": result.filters.kernels.tolist(),
    "g_div": np.linalg.norm(matrix.T @ matrix - np.eye(matrix.shape[1]) / len(matrix)) ** 2,
}
write_json(snakemake.output.record, record)
