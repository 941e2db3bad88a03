"""The one vocabulary of every reader: missing values, sexes, ages, totals and headers.

Numbers show what is a year, an age or a total in any language, but only words can show a sex. All words
are in lower case.
"""

import re
import unicodedata


def unaccented(text: str) -> str:
    """In lower case and without accents, as "anos" for "Años"."""
    letters = unicodedata.normalize("NFD", text.lower().replace("ø", "o"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _spellings(words: str) -> tuple[str, ...]:
    """Each word as it is written, and as it is typed without its accents."""
    digraphs = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})
    found = [form for word in words.split() for form in (word, unaccented(word), word.translate(digraphs))]
    return tuple(dict.fromkeys(found))


MISSING = (
    *("", ".", "..", "...", "....", "…", ":", "-", "--", "–", "—"),
    *("na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "none", "\\n", "not applicable", "not available"),
    *("k.a.", "k. a.", "nd", "n.d.", "n/d", "n.v.t.", "nvt"),
)
FAILED_LOOKUP = ("#n/a", "#nv", "#n/b", "#n/d", "#saknas!", "#i/t", "#puuttuu!")
"""Excel's word for a value that a formula did not find, which is a fault more often than a blank."""

_FEMALE = (
    "f w female females woman women weiblich frau frauen femme femmes féminin mujer mujeres femenino "
    "vrouw vrouwen vrouwelijk kvinna kvinnor kvinde kvinder kvinne kvinner nainen naiset konur "
    "femmine femmina donne femminile mulheres feminino kobiety kobieta ženy žene ženske ženski nő nők femei "
    "moterys sievietes naised kadın γυναίκες θήλεις жени женщины жінки perempuan 女 女性 여자 여성"
)
_MALE = (
    "m male males man men männlich mann männer homme hommes masculin hombre hombres varón varones masculino "
    "mannen mannelijk män mand mænd maend menn mies miehet karlar "
    "maschi maschio uomini maschile homens mężczyźni mężczyzna muži muškarci moški férfi férfiak bărbați "
    "vyrai vīrieši mehed erkek άνδρες άρρενες мъже мужчины чоловіки 男 男性 남자 남성"
)
SEXES = dict.fromkeys(_spellings(_FEMALE), "female") | dict.fromkeys(_spellings(_MALE), "male")
del SEXES["no"]  # the Hungarian nő, without its accent

# Headers, with _ for a space.
SEX_HEADERS = _spellings("gender sex_name geschlecht sexe sexo geslacht kön køn kjønn sukupuoli")
AGE_HEADERS = _spellings("alter âge edad leeftijd ålder alder ikä aldur")
AGE_GROUP_HEADERS = _spellings("age_group agegroup age_groups ages age_band age_class altersgruppe")
YEAR_HEADERS = _spellings("calendar_year jahr kalenderjahr année año jaar år vuosi")
BIRTH_YEAR_HEADERS = _spellings("year_of_birth cohort generation yob geburtsjahr année_de_naissance")
CAUSE_HEADERS = ("cause_of_death", "cod", "cause_name")
VALUE_HEADERS = _spellings(
    "value values val obs_value count number wert anzahl valeur nombre valor waarde aantal värde antal"
)
DEATH_HEADERS = _spellings(
    "death number_of_deaths death_count dx gestorbene sterbefälle todesfälle décès defunciones "
    "overledenen sterfgevallen döda døde kuolleet"
)
EXPOSURE_HEADERS = ("exposures", "person_years", "exposure_to_risk")
POPULATION_HEADERS = _spellings(
    "population populations pop bevölkerung bevölkerungsstand einwohner población bevolking folkmängd "
    "medelfolkmängd befolkning folketal folkemengde väestö"
)

BIRTH_HEADERS = _spellings(
    "date_of_birth dob birthdate geburtsdatum date_de_naissance fecha_de_nacimiento geboortedatum "
    "födelsedatum fødselsdato syntymäaika"
)
DEATH_DATE_HEADERS = _spellings(
    "date_of_death dod deathdate sterbedatum todesdatum date_de_décès fecha_de_defunción overlijdensdatum "
    "dödsdatum dødsdato kuolinpäivä"
)

_MONTHS = (
    "january januar januari janner janvier enero tammikuuta",
    "february februar februari fevrier febrero helmikuuta",
    "march marz maerz mrz mars marzo maart mrt marts maaliskuuta",
    "april avril abril huhtikuuta",
    "may mai mayo mei maj toukokuuta",
    "june juni juin junio kesakuuta",
    "july juli juillet julio heinakuuta",
    "august augustus augusti aout agosto elokuuta",
    "september septembre septiembre setiembre syyskuuta",
    "october oktober octobre octubre lokakuuta",
    "november novembre noviembre marraskuuta",
    "december dezember desember decembre diciembre joulukuuta",
)

_STATUSES = {
    "in force": "active in_force inforce alive live in_payment deferred censored aktiv lebend actif vivant "
    "en_cours activo vivo vigente actief levend levande levende",
    "paid up": "paid_up paidup beitragsfrei premievrij fribrev fripolise",
    "dead": "dead death died deceased death_claim tod tot verstorben gestorben décès décédé décédée "
    "fallecido fallecida overleden avliden död død kuollut",
    "lapsed": "lapse lapsed surrender surrendered cancelled canceled storno storniert gekündigt rachat "
    "racheté résilié rescate anulado afgekocht återköp",
    "ended": "matured maturity expired expiry transferred ablauf abgelaufen échu vencido",
    "dead or not": "terminated inactive claimed",
}
STATUSES = {word: status for status, found in _STATUSES.items() for word in _spellings(found)}

RATE = re.compile(r"(^|[^a-z])(rates?|mx|qx|percent(age)?|taux|tas[as]a?s?)($|[^a-z])|per.?1|ziffer|%")
FOOTNOTE = re.compile(
    r"(#|\*|©|\([a-z]\)|sources?\b|notes?\b|copyright|generated|extracted|exported|quelle|fuente|bron|"
    r"källa|kilde).*[ :]|([_=-]{3,}|(foot)?notes?|sources?|.*:)$",
    re.I,
)
_HARMLESS_UNIT = re.compile(
    r"\s*[(\[](in )?(years?|yrs|number|no\.?|n|count|persons|person.years|[€$£]|eur|usd|gbp)[)\]]$"
)

# Patterns for whole labels.
TOTAL_WORDS = "insgesamt|gesamt|zusammen|summe|ensemble|totaal|totalt|samtliga|summa|i alt|yhteens[äa]"
TOTAL = (
    r"t|(grand |sub)?totals?|all|(all |total )?(persons|people)|both( sexes)?|"
    r"(all|total|total, all)[ _](ages|sexes|"
    rf"years|causes|deaths)( combined| of death)?|(age|sex),? total|(alder |ålder )?({TOTAL_WORDS})|"
    r"tous [âa]ges|(les )?deux sexes|ambos sexos|todas las (edades|causas)|toutes causes|alle leeftijden|"
    r"(totaal )?mannen en vrouwen|totaal leeftijd|b[åa]da k[öo]nen|begge kj?[øo]nn?|alle"
)
UNKNOWN_WORDS = (
    "unbekannt|ohne angabe|inconnue?|non d[ée]clar[ée]|desconocid[oa]|no consta|onbekend|ok[äa]nd|"
    "uppgift saknas|uoplyst|ukendt|uoppgitt|ukjent|tuntematon"
)
UNKNOWN = (
    r"u|unk|unknown|ns|not (stated|known|specified|reported)|unspecified|missing|age,? (unknown|not stated)|"
    rf"unknown age|((alter|[âa]ge|edad|leeftijd|[åa]lder) )?({UNKNOWN_WORDS})( [åa]lder)?"
)

# The words of an age, without accents, and their English.
_AGE_WORDS = {
    r"-?ja?e?hrigen?\b|-?jarigen?\b": " ",
    r"(?<![a-z])(jahr(en?)?|ans?|anos?|jaar|aa?r|vuotta|ara|de edad|revolus?)\b": " ",
    r"\b(unter|moins d[e'’]|menos de|menore?s? de|jonger dan|onder|alle)(?![a-z])": "under ",
    r"\b(und|u\.|et|ou|y|o|en|of|och|eller|og|ja) (mehr|ae?lter|daruber|plus|mas|ouder|meer|aldre|eldre|"
    r"(der|dar)?over|mere?|yli)$": "+",
    r"(?<=[0-9 ])(bis under|tot(?! en))(?= )": "below",
    r"(?<=[0-9 ])(bis|a|tot en met|t/m|till?)(?= )": "to",
    r"^(from|de|von|van) ": "",
    r"^ab ([0-9]+)": r"\1+",
}


def age_in_english(label: str) -> str:
    """As "85 +" for "85 ans et plus", and "5 below 10" for "5 bis unter 10 Jahre"."""
    text = unaccented(label)
    for theirs, ours in _AGE_WORDS.items():
        text = " ".join(re.sub(theirs, ours, text).split())
    return text


def month_number(word: str) -> int | None:
    """From a month's name without accents, or three or more of its first letters."""
    if word == "mar":  # which also begins the Finnish November
        return 3
    found = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def header_key(header: object) -> str:
    return re.sub(r"(?<=[a-z])[\s\-._]+(?=[a-z])", "_", _HARMLESS_UNIT.sub("", str(header).strip().lower()))


def sexes_in(text: str) -> set[str]:
    """The sexes that a title names in whole words."""
    found = re.findall(r"[^\W\d_]+", re.sub(r"isle of man|man.years?", "", text.lower()))
    return {SEXES[word] for word in found if word in SEXES and word not in ("f", "m", "w")}


def sex_in(text: str) -> str | None:
    """The one sex that a title is for."""
    sexes = sexes_in(re.sub(r"(?i)\bsources?:.*", "", text))
    is_both = is_blend(text) or re.search(r"(?i)all persons|both sexes", text)
    return sexes.pop() if len(sexes) == 1 and not is_both else None


def is_blend(text: str) -> bool:
    return bool(re.search(r"[0-9] ?% ?(fe)?males?\b|\bblend|unisex", text, re.I))
