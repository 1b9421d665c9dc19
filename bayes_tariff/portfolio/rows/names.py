"""What a column's name suggests, in the languages that we know. Values have the last word."""

import re
import unicodedata

_PLACE_OR_MODEL = r"post|zip|plz|\bcap?\b|\bcp\b|insee|region|zon|commun|kommun|model|make"
_POLICY = r"poli[czs]|vertrag|contra[ct]|apolice|avtal|полис|договор|保单|証券"
_UNPAID = r"outstanding|case est|\b(os|o s|oslr|ocr|rbns)\b"

# Each is searched for in the name, taken as lower-case words without accents.
_WORDS = {
    "claim": (
        r"claim(?!ant)|clm|schad|skad|\bsini|siniest|szkod|vahin|skod|hasar|accident|\bloss|убыт|事故|赔"
    ),
    "count": (
        r"\b(n|nb|nbr|nbre|nr|no|num|cnt|qtd|lkm)\b|^(n|nb|num|ant)(cl|sk|sin)|number|count\b|freq|"
        r"anz|antal|zahl\b|nombre|liczba|numero|cantidad|pocet|maara|числ|колич|件数|次数"
    ),
    "cost": (
        r"cost|cst|kos[tz]|cout|custo\b|amount|amt|paid|payment|incurred|\bloss|aufwand|betrag|"
        r"hoe?he|summe|belop|montant|charge|import[eo]|monto|valor|bedrag|last\b|kwota|wyp.at|"
        r"odszkod|utbet|ersta|ersatt|zahlung|reglement|paiement|pag[ao]|indemn|korvau|выплат|сумм|金"
    ),
    "paid": r"paid|payment|zahlung|utbet|reglement|paiement",
    "to date": r"to date|\b([ck]um(ul\w*)?|[yi]td)\b|^(?!.*(mov|chang|delta)).*(incurred|ultimate)",
    "incurred": r"incurred|ultimate|total|gesamt|aufwand|charge",
    "ultimate": r"incurred|ultimate",
    "net": r"\bnet(to)?\b",
    "average": r"average|avg|mean|severity|moyen|\bmedi[oa]\b|schnitt|medel|gemiddeld|sredn",
    "large": r"large|major|\bbig|gross ?scha|storsk|grave",
    "rate": r"freq|frecu|frekv|frekw|haufig|czest|\brat(e|io)\b|\bper\b|quote|taux|tasa|частот|率",
    "exposure": (
        r"e(x|ks|s)po[snz]|\bexpo?\b|durat|duraci|duree|durac|dauer|jahreseinheit|^insured$|"
        r"(policy|car|vehicle|risk|earned|insured) ?(years?|time)|(at|on) risk|risk(tid|ar)|"
        r"varaktig|forsakringsar|versicherungsjahre|blootstel|looptijd|annees? (police|risque)|"
        r"экспоз|暴露|経過"
    ),
    "days": r"days|(\b|ungs|iko|zeit)tage\b|jours|dias|giorni|dagar|dage|dagen|\bdni\b",
    "months": r"months|monate|mois|meses|mesi|manader|maanden|miesi",
    "premium": (
        r"prem|prae?m|\bprim[ea]s?\b|beitrag|sk.adk|\b[gn][we]p\b|cotisation|преми|保费|保険料"
    ),
    "key": rf"\b(id|key|ref|no|nr|num|vin)\b|^id|id$|numm?(er|ber|ero)|{_POLICY}",
    "policy": rf"^({_POLICY})[^ ]*( (no|nr|num\w*|id|ref\w*|key))?$",
    "after a claim": r"alae|reserv|censor|recover|salvage|\bfault|settle|regress|recours|subrog",
    "recovery": r"recover|salvage|regress|recours|subrog|recup|recobro|verhaal",
    "terms of cover": (
        r"sum insured|insured (sum|value|amount)|(versicherungs|deckungs)summe|limit|deduct|"
        r"excess|franchi|selbstbe|sjalvrisk|somme assur|suma aseg|forsakringsbelopp|eigen risico"
    ),
    "reserve": (
        rf"^(?!(initial|opening|original) |.* initial$).*(reserv|ruck?stell|provision|{_UNPAID})"
    ),
    "outstanding": _UNPAID,
    "reinsurance": r"reins|reass|ruckvers|\bri\b",
    "head of damage": r"\bhead|\bhod\b|claimant|component",
    "time": r"(?<!to )\b(date|datum|dt|year|yr|month|quarter|period)$",
    "period": (
        r"\b(year|yr|jahr|annee|exercice|ann?o|uwy|[afpu]y|month|quarter|period|date|yyyymm)\b"
    ),
    "perhaps a year": (
        r"(year|yr|jahr|jaar|vuosi)\b|\b(skade|teckning|forsakring)?s?a?ar\b|год|年|"
        r"\b(rok|yil|gj|season|cohort|yyyy)\b"
    ),
    "of the policyholder": r"birth|geburt|buil|bauj|licen|\bpay|\bterm\b|wait|durat|\bage\b",
    "gross": r"gross|brut",
    "open": r"^((re ?)?open(ed)?|pending|offen|ouverte?|oppen|abierto|aperto)$",
    "written": r"written",
    "earned": r"(?<!un)earned",
    "cancelled": r"^(?!.*(notice|request|letter)).*(cancel|lapse|terminat|storn|resili|annull)",
    "version": r"version|endors|\bmta\b|trans|\bseq|avenant|nachtrag",
    "valuation": r"\bas ?(at|of)\b|valuation|snapshot|extract|stichtag",
    "insured object": (
        r"veh|\b(car|pet|unit)\b|\breg|plate|risk|object|item|member|person|location|fahrz"
    ),
    "part of the book": r"product|produkt|branch|source|system|status|company|scheme|\blob\b",
    "currency": r"^(currency|ccy|wahrung|devise|valuta|moneda)( code)?$",
    "value of the risk": r"value\b|wert\b|varde\b|valeur|\bvalor\b|waarde|price|income|mileage",
    "peril": (
        r"peril|g[ua]+rant[ei]|\bcover|\bcause|gefahr|sparte|deckung\b|cobertura|garanzia|dekking|"
        r"moment\b|ryzyk|(claim|loss) ?(type|kind|class)|schadens?art|skadetyp"
    ),
    "part of a claim": r"\bline|trans|pay|posting|buchung|claimant|type|status|cause|code|\bkind",
    "later": r"report|notif|pay|paid|settle|clos|meld|zahl|declar|regle|anmal|denuncia",
    "delayed": r"report|notif|meld|declar|anmal|denuncia|book|trans|posting|buchung|pay|paid|zahl",
    "earlier": r"prior|prev|past|\blast \w|hist|\bvor|anter|preced|tidigare|free|frei|no claim|ncd",
    "code": rf"cod[ei]|\bkod|{_PLACE_OR_MODEL}",
    "place or model": _PLACE_OR_MODEL,
    "measure": (
        r"(?<!dam)(?<!ver)age|alter|ald|edad|\beta\b|wiek|leeftijd|idade|\bika|"
        r"year|jahr|annee|value|\bval\b|wert|"
        r"varde|valeur|valor|waarde|wartosc|price|book|insured|power|puiss|poten|leistung|effekt|"
        r"\b(kw|hp|cc|km|bm)\b|bonus|malus|densi|dichte|income|weight|gewicht|poids|mile|size|area|"
        r"time|limit|deduct|excess|score|points|pts"
    ),
    "start": r"start|begin|from|incep|effe|debut|inicio|inizio|\b(von|ab|fran|od|van)\b|ingang",
    "end": (
        r"\bend|ende?\b|expir|\b(to|bis|till|do|tot|fine?|fim)\b|ablauf|echeance|venc|scaden|slut|"
        r"koniec"
    ),
    "loss date": r"loss|occur|accident|event|schad|skad|surven|sini|ocurr|szkod",
    "longitude": r"^(lon|lng|long|longitude?|x)$|lange",
    "latitude": r"^(lat|latitude?|y)$|breite",
}
_PATTERNS = {meaning: re.compile(words) for meaning, words in _WORDS.items()}


def meanings(name: str) -> frozenset[str]:
    """
    >>> sorted(meanings("ClaimNb"))
    ['claim', 'count']
    """
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)|[\W_]+", " ", unicodedata.normalize("NFC", name)
    )
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    words = " ".join("".join(x for x in letters if not unicodedata.combining(x)).split())
    return frozenset(meaning for meaning, pattern in _PATTERNS.items() if pattern.search(words))


def is_counter(name: str) -> bool:
    """Whether it is the name of the row numbers that R, pandas or a query adds."""
    return bool(re.fullmatch(r"(?i)\(column 1\)|unnamed: 0|x|index|row.?(n\w*|id)?", name))
