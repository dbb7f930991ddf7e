"""Fuzz the table reader: three bytes choose the kind and two options, and the rest is the file.

    pip install -e ".[fuzz]"
    python fuzz/tables.py -max_total_time=60 -timeout=5 -max_len=600 -artifact_prefix=/tmp/

Any error but McKendrickError is a fault. Give a saved input as the argument to replay it, or pass
its bytes to `check`, which needs no atheris.
"""

# ruff: noqa: SIM905  (lists of tokens read best as text)

import random
import re
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["mckendrick.data"]):
        import mckendrick.data.tables

import mckendrick as mk

KINDS = ("mortality", "fertility", "population", "curve", "contacts")
OPTIONS = (
    *[{}] * 12,
    *({"column": x} for x in ("mx", "Males qx", "2", "2000", "n")),
    *({"select": x} for x in ({"sex": "f"}, {"year": 2000}, {"sex": ["f", "m"]}, {"sex": "males"})),
    *({"measure": x} for x in ("qx", "px", "lx")),
    *({"age_column": x} for x in ("age", "1", "year")),
    *({"decimal": ","}, {"combine": "sum"}, {"combine": "mean"}, {"years": True}, {"total": 2}),
    *({"scale": 0.001}, {"per": "day"}, {"ages": [0, 5, 10]}, {"bands": [0, 3]}, {"bands": [0]}),
)
TABLES = (
    "age,mx\n0,0.01\n1-4,0.002\n5-9,0.003\n10+,0.1\n",
    "Life table\n\n;Males;;Females;\nx;qx;lx;qx;lx\n0;0,1;1000;0,1;1000\n5;0,2;900;0,3;900\n"
    "10;1;720;1;630\nSource: none\n",
    "year\tsex\tage\tn\n2000\tf\t0\t5\n2000\tf\t5\t6\n2000\tm\t0\t7\n2000\tm\t5\t8\n",
    "Age  2000  2005\n15-19  0.02  0.03\n20-24  0.1  0.1\n25-29  0.05  NA\n",
    "sex|measure|0-4|5-9|10+\nf|mx|0.1|0.2|0.3\nf|lx|100|90|50\n",
    'sep=,\n"","age_from","age_to","n"\n"1",0,4,7\n"2",5,9,8\n"3",10,,9\n',
    ",0-4,5-9,10+\n0-4,3,1,1\n5-9,1,4,1\n10+,1,1,2\n",
    "1 2 3\n4 5 6\n7 8 9\n",
    "from,to,n\n0,0,1\n0,5,2\n5,0,3\n5,5,4\n",
    "Age (months),lx\n0,1000\n12,900\n60,800\n120,0\nTotal,2700\n",
    "0.1\n0.2\n0.3\n",
)
CELLS = (
    *"0 1 -1 5 200 1e308 1e-320 1e999 inf nan NA - 1.200 5% 2000 2000-2005 <1 <0 85+ 0-inf".split(),
    *'[0,5) 5-9 0-0 1-Apr age x year sex mx qx lx Lx total # " , ; | \u0663 \u00b2'.split(),
    *("", "\n", "\t", "  ", "over 9", "3 days", "9" * 400),
)


def mutate(data: bytes, rng: random.Random) -> bytes:
    """Change whole cells and lines of a seed or of `data`, as changes of bytes seldom do."""
    if len(data) < 8 or rng.random() < 0.2:
        data = rng.randbytes(3) + rng.choice(TABLES).encode()
    body = data[3:]
    for _ in range(rng.randint(1, 3)):
        parts = re.split(rng.choice([rb"([,;|\t\n ])", rb"([,;|\t\n ])", rb"(?<=\n)"]), body)
        new = rng.choice([b"", rng.choice(parts), rng.choice(CELLS).encode()])
        parts[rng.randrange(len(parts))] = new
        body = b"".join(parts)
    return rng.choice([data[:3], rng.randbytes(3)]) + body


def read(content: bytes, kind: str, **options: object) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        (file := Path(folder, "table")).write_bytes(content)
        with suppress(mk.McKendrickError):
            mk.read_table(mk.Table(file=file, kind=kind, **options))


def check(data: bytes) -> None:
    kind, first, second = data[:3].ljust(3, b"\0")
    options = OPTIONS[first % len(OPTIONS)] | OPTIONS[second % len(OPTIONS)]
    read(data[3:], KINDS[kind % len(KINDS)], **options)


def _mutator(data: bytes, size: int, seed: int) -> bytes:
    rng = random.Random(seed)
    return atheris.Mutate(data, size) if rng.random() < 0.3 else mutate(data, rng)[:size]


if __name__ == "__main__":
    atheris.Setup(sys.argv, check, custom_mutator=_mutator)
    atheris.Fuzz()
