"""Eurostat's codes for the labels that its downloads may have in their place."""

_COUNTRIES = (
    "AL Albania,AD Andorra,AM Armenia,AT Austria,AZ Azerbaijan,BY Belarus,BE Belgium,"
    "BA Bosnia and Herzegovina,BG Bulgaria,HR Croatia,CY Cyprus,CZ Czechia,CZ Czech Republic,DK Denmark,"
    "EE Estonia,FI Finland,FR France,FX Metropolitan France,FX France (metropolitan),GE Georgia,DE Germany,"
    "DE_TOT Germany including former GDR,DE Germany (until 1990 former territory of the FRG),EL Greece,"
    "EL GR,HU Hungary,IS Iceland,IE Ireland,IT Italy,XK Kosovo*,LV Latvia,LI Liechtenstein,LT Lithuania,"
    "LU Luxembourg,MT Malta,MD Moldova,MC Monaco,ME Montenegro,NL Netherlands,MK North Macedonia,NO Norway,"
    "PL Poland,PT Portugal,RO Romania,RU Russia,SM San Marino,RS Serbia,SK Slovakia,SI Slovenia,ES Spain,"
    "SE Sweden,CH Switzerland,TR Türkiye,TR Turkey,UA Ukraine,UK United Kingdom,UK GB"
)
_CODES = {name.upper(): code for code, name in (entry.split(" ", 1) for entry in _COUNTRIES.split(","))}

RESIDENCE_CODES = {
    "All deaths of residents in or outside their home country": "TOT_RESID",
    "All deaths reported in the country": "TOT_IN",
}


def geo_code(label: str) -> str:
    """A code, a name or "code:name" as the code. An unknown name stays, in capitals."""
    plain = label.partition(":")[0].strip().upper()
    return _CODES.get(plain, plain)


def spellings(code: str) -> list[str]:
    """In capitals."""
    return [code, *(name for name, own in _CODES.items() if own == code)]
