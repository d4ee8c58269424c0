"""What a column holds, going by the words of its name."""

import re
from functools import lru_cache

from femepi._base.names import fold


class Meaning:
    """A set of words. One that ends in * also stands for those that it begins."""

    def __init__(self, vocabulary: str) -> None:
        self._pattern = re.compile("|".join(vocabulary.replace("*", ".*").split()))

    def __call__(self, name: str) -> bool:
        return any(map(self._pattern.fullmatch, (*words(name), fold(name))))


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The folded words of a name, which may be joined as in popTotal2020."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200].replace("%", " percent "))
    return tuple(map(fold, re.findall(r"\d+|(?:[^\W\d_]|[\u0300-\u036f])+", spaced)))


PEOPLE = Meaning(
    "pop* *pop tpop* totpop* totalpop* people persons personnes personas inhabitant* habitant* "
    "abitanti resident* pobla* einwohner* bevolk* inwoners ludnosc* населени* *人口* *السكان 인구*"
)
WHOLE = Meaning("total* tot ttl all both ensemble insgesamt gesamt*")
_PART = Meaning(
    "m f male* female* men women hommes femmes hombres mujeres *maschi* *femmin* masculin* "
    "feminin* urban* urbain* rural* under over aged plus child* adult* elderly foreign* etrang*"
)
# Numbers that do not add up to people.
NO_COUNT = Meaning(
    "rank* rang *densi* dens *dichte* *密度* percent* pct perc share rate* ratio taux tasa per "
    "growth change chg *popchg area *area superfic* surface flache km km2 je popden sqkm sq "
    "median mean average avg index households menages hogares dwellings lat lon lng latitud* "
    "longitud* altitude elevation"
)
CODE = Meaning("id *code* cod codi* *fips geoid gid iso nuts* insee istat ags ubigeo sumlev")
ROW_NUMBER = Meaning("rank* rang row* index idx no nr num n sn sno slno fid objectid ogcfid id")
PLACE = Meaning(
    "region* district* provin* state* stname county* ctyname country* name* nom nome nombre geo "
    "adm* depart* governorate* prefecture* municip* commune* zone location place canton* oblast* "
    "tract ward"
)
TIME = Meaning(
    "year* yr annee* an ano anno jahr* date* data datum fecha time* period* month* mois week* "
    "day jour quarter vintage 年*"
)
YEAR = Meaning("year yr annee an ano anno jahr *year meldejahr 年 年份")
MONTH = Meaning("month months *month mois mes mese monat* 月 月份")
WEEK = Meaning("week weeks *week wk weekno weeknum* semaine* semana* sem se settimana *woche kw ew")
AGE = Meaning("age ages agegr* edad eta alter* idade")
GROUP = Meaning("sex sexe sexo sesso gender geschlecht race ethnic* origin")
# Rows that differ in these count the same people again.
ALTERNATIVE = Meaning(
    "variant* scenario* projection* indicat* measure* variable* series statistic* metric* unit "
    "units level sumlev niveau nivel version revision estimate source"
)

_TOTAL_LABEL = re.compile(
    r"(sub|sous|grand)?tota(l|le|ux|ls).*|.*total|t|tl|tot|all|all(ages?|persons|people|sexes|"
    r"races|areas|groups)|both.*|btsx|persons|ensemble|tous.*|todos|ambos.*|tutti|insgesamt|"
    r"zusammen|gesamt|sum|overall|合计|总计|総数|всего|итого|المجموع"
)
_NOUGHTS = r"[ ,.']?000"
_MULTIPLES = (
    (
        1e6,
        rf"millions?\b|millones|milioni|millionen|\b(mio|mln|mn)\b|\(m\)|百万|1{_NOUGHTS}{_NOUGHTS}",
    ),
    (1e5, r"\blakhs?\b"),
    (1e4, r"万|萬|\b(ten|10)[ ,]?(thousand|000 ?p)"),
    (
        1e3,
        r"thousand|millier|\ben miles\b|\(miles\)|\bmiles de\b|migliaia|milhares|tausend|тыс|千|"
        rf"\b(tsd|ths|thous)\b|\(k\)| k$| 1000$|(?<!\d)['’]000|\b1?,?000['’]?s\b|\(1?{_NOUGHTS}\)|"
        rf"(\b(in|en|x)|[×*]) ?1{_NOUGHTS}\b|\b1{_NOUGHTS} (pers|people|inhab|hab)",
    ),
)


def is_total(label: str) -> bool:
    """Whether a cell says that its row covers all sexes, all ages or all places."""
    return _TOTAL_LABEL.fullmatch(fold(label)) is not None


def is_part(name: str) -> bool:
    """Whether a column counts one sex, one age or the like."""
    numbers = [word for word in words(name) if word.isdigit()]
    ages = all(len(n) < 3 for n in numbers) and (len(numbers) == 2 or (numbers and "+" in name))
    return _PART(name) or bool(ages)


def multiple(text: str) -> float:
    """How many people a 1 stands for, as a column's name or a title has it."""
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text).casefold()
    # A rate "per thousand" and towns "over 1 million" say nothing of the unit.
    plain = re.sub(r"\b(per|pour|por|je|over|above|under|than) [\w,. ]*", "", plain)
    return next((factor for factor, pattern in _MULTIPLES if re.search(pattern, plain)), 1.0)
