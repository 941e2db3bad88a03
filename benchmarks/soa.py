"""Every table of the Society of Actuaries, as the package pymort carries them, against a plain parse.

Give a number n to take only every nth file.
"""

import re
import sys
import warnings
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

import mortality_ppl as mp
from benchmarks.page import conclude, table

TARGET = 0.95
MORTALITY = ("Mortality", "CSO", "Group Life", "Life Table")
# Filed as mortality: remarriage, factors, monthly rates, and deaths added to waivers of premium.
MISFILED = {950, 2835, 2855, 3139, 3140, 1473, 1489, *range(451, 457)}
SURVIVORS_BY_BIRTH = {1577, 1578}
ULTIMATE_BY_ENTRY = {3601, 3602, 3603, 3604}
SELECT_BY_ATTAINED_AGE = {2361, 2362, 2363, 2371, 2372, 2373}
NEGATIVE_SCALES = {1440, 1441, 1442, 1443}
EXPONENTIAL_SCALES = {2963, 2964}
FLAT = pd.DataFrame({"age": range(121), "q": 0.1})


def parts_of(root):
    """For each table, its values by (age, place on the second axis or None)."""
    parts = []
    for part in root.iter("Table"):
        values = {}
        for row in part.findall("Values/Axis"):
            for cell in row.iter("Y"):
                if cell.text and cell.text.strip():
                    inner = int(cell.get("t"))
                    values[(int(row.get("t")), inner) if row.get("t") else (inner, None)] = float(cell.text)
        parts.append(values)
    return parts


def expected(number, root, parts):
    """Rows of (age, years spanned, calendar year, duration, the chance of dying in that span)."""
    first = parts[0]
    if number in SURVIVORS_BY_BIRTH:
        alive = [(age, born) for age, born in first if first[age, born] and (age + 1, born) in first]
        return [(age, 1, born + age, 0, 1 - first[age + 1, born] / first[age, born]) for age, born in alive]
    if root.findtext("*/ContentType") == "Generational Mortality":
        return [(age, 1, year, 0, q) for (age, year), q in first.items()]
    survivors = root.findtext("*/ContentType") == "Life Table"
    if survivors or "Abridged" in root.findtext("*/TableName"):
        values = {age: value for part in parts for (age, _), value in part.items()}
        spans = [(age, end) for age, end in zip(values, list(values)[1:], strict=False) if values[age]]
        return [(a, b - a, None, 0, 1 - values[b] / values[a] if survivors else values[a]) for a, b in spans]
    if len(parts) == 1:
        return [(age, 1, None, 0, q) for (age, _), q in first.items()]
    start = min(duration or 0 for _, duration in first)
    select = [(age, (duration or 0) - start, q) for (age, duration), q in first.items()]
    years = max(since for _, since, _ in select) + 1
    shift = years if number in ULTIMATE_BY_ENTRY else 0
    step = 0 if number in SELECT_BY_ATTAINED_AGE else 1
    rows = [(age + step * since, 1, None, since, q) for age, since, q in select]
    return rows + [(age + shift, 1, None, years, q) for (age, _), q in parts[1].items()]


def agrees(found, rows):
    """Zeros at the highest ages are padding. A select table may lose ages at which a column has no rate."""
    values = found.values[:, 0].reshape(found.sizes["year"], found.sizes["age"], -1)
    first_age = int(found["age"][0])
    first_year = int(found["year"][0])
    for age, span, year, duration, q in rows:
        if (q == 0 and age > 90) or (age < first_age and "duration" in found.dims):
            continue
        ours = values[year - first_year if year else 0, age - first_age :, duration][:span]
        if age < first_age or len(ours) < span or abs(1 - np.prod(1 - ours) - q) > 1e-9:
            return False
    return True


def has_its_sex(found, name):
    sexes = set(re.findall(r"\b((?:fe)?male)s?\b", name.lower()))
    if re.search("%|blend|unisex", name.lower()) or len(sexes) == 2:
        return found.sizes["sex"] == 2
    return not sexes or set(found["sex"].values) == sexes


def mortality(path, number, root):
    """Whether it is read rightly, and whether its tables had to be chosen."""
    parts = parts_of(root)
    try:
        readings = [(mp.read_life_table(path, convert_ages="exact"), parts)]
    except mp.DataError as error:
        if "choose one of its tables" not in str(error):
            raise
        readings = [
            (mp.read_life_table(path, sheet=str(i), convert_ages="exact"), [part])
            for i, part in enumerate(parts, 1)
        ]
    name = root.findtext("*/TableName")
    return all(
        agrees(found, expected(number, root, own)) and has_its_sex(found, name) for found, own in readings
    )


def scale(path, number, root):
    (rates,) = parts_of(root)
    base_year = min(year or 2021 for _, year in rates) - 1
    sex = re.search(r"(fe)?male|$", root.findtext("*/TableName").lower())[0] or "male"
    q = mp.read_life_table(FLAT.assign(sex=sex), improvement=path, base_year=base_year).values[:, 0]
    falls = 1 - q[1:] / q[:-1]
    ours = np.array([falls[(year or 2021) - base_year - 1, age] for age, year in rates if age <= 120])
    theirs = np.array([rate for (age, _), rate in rates.items() if age <= 120])
    theirs = -theirs if number in NEGATIVE_SCALES else theirs
    return np.allclose(ours, 1 - np.exp(-theirs) if number in EXPONENTIAL_SCALES else theirs, atol=1e-9)


def other(path, number, root):
    mp.read_life_table(path)
    return False


def main(step):
    warnings.simplefilter("ignore", mp.DataWarning)
    folder = Path(find_spec("pymort").origin).parent / "table_xml"
    kinds = {mortality: "Mortality", scale: "Improvement scales", other: "Others, given as mortality"}
    counts = {check: Counter() for check in kinds}
    reasons = Counter()
    for path in sorted(folder.glob("t*.xml"))[::step]:
        number = int(path.stem[1:])
        root = ElementTree.parse(path).getroot()
        content = root.findtext("*/ContentType")
        checks = [scale, other] if content == "Projection Scale" else [other]
        if any(word in content for word in MORTALITY) and number not in MISFILED:
            checks = [mortality]
        for check in checks:
            try:
                outcome = "Right" if check(path, number, root) else "Wrong"
            except mp.DataError as error:
                outcome = "Refused"
                if check is not other:
                    print(error, file=sys.stderr)
                    reasons[re.sub(r"\d+", "n", re.split(r"[.;] |\.$", str(error).split(": ")[-1])[0])] += 1
            counts[check][outcome] += 1
            if outcome == "Wrong":
                print(f"{path}: read wrongly", file=sys.stderr)
    outcomes = ("Right", "Refused", "Wrong")
    table(
        {"Tables": kinds[x], "Files": n.total()} | {key: n[key] for key in outcomes}
        for x, n in counts.items()
    )
    share = counts[mortality]["Right"] / counts[mortality].total()
    print(f"{share:.1%} of the mortality tables are read.\n")
    if reasons:
        table(
            {"Why a mortality table or a scale is refused": why, "Files": n}
            for why, n in reasons.most_common()
        )
    none_wrong = not any(n["Wrong"] for n in counts.values())
    conclude({f"{TARGET:.0%} of the mortality tables": share >= TARGET, "no table read wrongly": none_wrong})


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
