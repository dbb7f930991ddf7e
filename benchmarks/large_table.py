"""The time to pick one country and year from tables of growing size."""

import resource
import tempfile
import time
from pathlib import Path

import mckendrick as mk

BLOCK = "".join(
    f"{{0}},Country {{0}},Medium,{year},{sex},{age},{1e-4 * 1.08**age:.8f}\n"
    for year in range(1950, 2100)
    for sex in ("Male", "Female")
    for age in range(101)
)

with tempfile.TemporaryDirectory() as folder:
    file, first = Path(folder) / "all.csv", None
    for countries in (15, 45, 145):
        with file.open("w") as stream:
            stream.write("LocID,Location,Variant,Time,Sex,AgeGrpStart,mx\n")
            stream.writelines(BLOCK.format(k) for k in range(countries))
        select = {"Location": f"Country {countries - 1}", "Time": 2020, "Sex": "Female"}
        began = time.perf_counter()
        mk.read_table(mk.Table(file=file, kind="mortality", select=select))
        took, size = time.perf_counter() - began, file.stat().st_size / 1e6
        first, peak = first or took / size, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        ratio = took / size / first
        print(f"{size:4.0f} MB: {took:4.1f} s, {ratio:.2f} of the first a MB; {peak:.0f} MB peak")
