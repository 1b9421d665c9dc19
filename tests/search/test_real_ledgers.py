"""The portfolios that come as two files. The right roles are those in their documentation."""

from dataclasses import dataclass

import pytest

import bayes_tariff as bt
from bayes_tariff.spec.tables import listed
from tests.search.specs import init, nameless

pytestmark = pytest.mark.slow

FOREIGN = {
    "fremotor1prem0304a": (
        "Vertrag Jahr Fahreralter Geschlecht Familienstand Rabattstufe Führerscheine Zahlweise "
        "Beruf Fahrzeugalter Typklasse Leistung Kraftstoff Nutzung Garage Gebiet Direktion "
        "Vertrieb Werbung Beitrag_Glas Beitrag_Kasko Beitrag_Brand Beitrag_Unfall1 "
        "Beitrag_Unfall2 Beitrag_Rechtsschutz Beitrag_Haftpflicht Beitrag_Zusatz Beitrag_Service "
        "Beitrag_Diebstahl Gesamtbeitrag"
    ),
    "fremotor1sev0304a": "Versicherungsschein Schadentag Zahlung Schadennummer Deckung",
    "fremotor1freq0304a": "Vertrag Jahr Kasko Brand Sonstige Diebstahl Haftpflicht Glas",
    "freMTPL2freq": (
        "polizza n_sinistri esposizione area potenza età_veicolo età classe marca alimentazione "
        "densità regione"
    ),
    "freMTPL2sev": "contratto importo",
}
# Garage determines Marketing in this file, so only one of them can have rates.
FREMOTOR = (
    "DrivAge DrivGender MaritalStatus BonusMalus LicenceNb PayFreq JobCode VehAge VehClass "
    "VehPower VehGas VehUsage Garage Area Region Channel"
)


@dataclass
class Right:
    policies: str
    data: dict
    claims: dict
    rated: str


LEDGERS = {
    "fremotor1sev0304a": Right(
        "fremotor1prem0304a",
        {"policy": "IDpol Year"},
        {"policy": "IDpol", "cost": "Payment", "id": "IDclaim", "date": "OccurDate"},
        FREMOTOR,
    ),
    "fremotor1freq0304a": Right(
        "fremotor1prem0304a",
        {"policy": "IDpol Year"},
        {"policy": "IDpol Year", "count": "Damage Fire Other Theft TPL Windscreen"},
        FREMOTOR,
    ),
    "freMTPL2sev": Right(
        "freMTPL2freq",
        {"policy": "IDpol", "exposure": "Exposure"},
        {"policy": "IDpol", "cost": "ClaimAmount"},
        "Area VehPower VehAge DrivAge BonusMalus VehBrand VehGas Density Region",
    ),
}


def renamed(name, headers, letter):
    table = bt.datasets.load(name)
    if headers == "meaningless":
        return nameless(table, letter)
    names = dict(zip(table, FOREIGN[name].split() if headers == "foreign" else table, strict=True))
    return table.rename(columns=names), names


@pytest.mark.long
@pytest.mark.parametrize("headers", ["own", "foreign", "meaningless"])
@pytest.mark.parametrize("name", LEDGERS)
def test_each_pair_gets_the_right_spec_or_without_names_says_what_it_lacks(name, headers, tmp_path):
    right = LEDGERS[name]
    policies, ours = renamed(right.policies, headers, "V")
    ledger, theirs = renamed(name, headers, "W")
    spec = init(tmp_path, policies, ledger)
    assert spec.rated == [ours[x] for x in right.rated.split()]
    for section, roles, names in (("data", right.data, ours), ("claims", right.claims, theirs)):
        expected = {key: [names[x] for x in own.split()] for key, own in roles.items()}
        found = {key: list(listed(own)) for key, own in spec.table(section).items()}
        if headers == "meaningless" and "id" in expected.keys() - found.keys():
            assert f'set its id. Candidates: "{expected.pop("id")[0]}"' in spec.unsure
        assert found == expected
