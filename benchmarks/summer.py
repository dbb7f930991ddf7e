"""sis_ageing in summerepi2, which needs an environment of its own. Prints one line of JSON."""

import json
import sys
import time

import numpy as np
from summer2 import AgeStratification, CompartmentalModel, Multiply
from summer2.parameters import Parameter

count = int(sys.argv[1])
began, width = time.perf_counter(), 80 / count
model = CompartmentalModel((0, 20 * count / 80), ["S", "I"], ["I"], timestep=count / 800)
# Its ages are whole numbers, so the unit of time here is the width of one class.
model.set_initial_population({"S": 0.99, "I": 0.01})
model.add_infection_frequency_flow("infection", Parameter("beta") * width, "S", "I")
model.add_transition_flow("recovery", width, "I", "S")
classes = AgeStratification("age", list(range(count)), ["S", "I"])
classes.set_population_split({str(k): 1 / count for k in range(count)})
rates = {str(k): Multiply(0.2 + 0.01 * width * (k + 0.5)) for k in range(count)}
classes.set_flow_adjustments("recovery", rates)
model.stratify_with(classes)
model.add_importation_flow("births", width / 80, "S", False, dest_strata={"age": "0"})
for name in "SI":
    model.add_death_flow(f"end{name}", 1.0, name, source_strata={"age": str(count - 1)})
model.run({"beta": 1.3})
first, seconds = time.perf_counter() - began, []
for beta in (1.202, 1.201, 1.2):
    began = time.perf_counter()
    model.run({"beta": beta})
    last = np.asarray(model.outputs)[-1]
    seconds.append(time.perf_counter() - began)
bands = last[count:].reshape(16, -1).sum(axis=1)
print(json.dumps({"first": first, "seconds": float(np.median(seconds)), "bands": bands.tolist()}))
