"""The right roles are those in each portfolio's own documentation."""

from dataclasses import dataclass

import pytest

import bayes_tariff as bt
from tests.helpers import long_if
from tests.search.specs import init, nameless

pytestmark = pytest.mark.slow


@dataclass
class Right:
    roles: dict
    never: str  # the other columns that must not be rated on
    smooth: str
    foreign: str  # all the headers in another language
    sure: bool = True  # whether its own headers leave no doubt


def roles(exposure=None, claims=None, cost=None, policy=None):
    named = {"exposure": exposure, "claims": claims, "cost": cost, "policy": policy}
    return {key: name for key, name in named.items() if name}


PORTFOLIOS = {
    "moped": Right(
        roles("exposure", "claims", "cost"),
        "pure_premium current_premium",
        "",
        "Fahrzeugklasse Fahrzeugalter Zone Jahreseinheiten Schadenanzahl Schadenaufwand "
        "Nettoprämie Tarifprämie",
    ),
    "dataOhlsson": Right(
        roles("duration", "antskad", "skadkost"),
        "",
        "agarald fordald",
        "wiek płeć strefa klasa wiek_pojazdu bonus ekspozycja liczba_szkód wartość_szkód",
    ),
    "dataCar": Right(
        roles("exposure", "numclaims", "claimcst0"),
        "clm X_OBSTAT_",
        "veh_value",
        "valor exposición hubo_siniestro n_siniestros importe carrocería antigüedad sexo zona "
        "edad estado",
    ),
    "motorins": Right(
        roles("Insured", "Claims", "Payment"),
        "",
        "",
        "Körsträcka Zon Bonus Märke Försäkringsår Skador Utbetalt",
    ),
    "AutoClaim": Right(
        roles(None, "CLM_FLAG", "CLM_AMT", "POLICYNO"),
        "POLICYNO PLCYDATE CLM_FREQ5 CLM_AMT5",
        "AGE BLUEBOOK INCOME HOME_VAL",
        "police date nb_sinistres_5ans charge_5ans charge conducteurs trajet usage valeur "
        "ancienneté contrats type rouge retrait points sinistré âge enfants emploi revenu sexe "
        "marié parent métier études logement domicile milieu retenu",
        sure=False,
    ),
    "beMTPL97": Right(
        roles("expo", "nclaims", "amount", "id"),
        "id claim average long lat",
        "ageph bm power agec",
        "polisnummer blootstelling schade aantal bedrag gemiddeld dekking leeftijd geslacht trede "
        "vermogen ouderdom brandstof gebruik vloot postcode lengtegraad breedtegraad",
    ),
    "freMTPL2freq": Right(
        roles("Exposure", "ClaimNb", policy="IDpol"),
        "IDpol",
        "VehAge DrivAge BonusMalus Density",
        "polizza n_sinistri esposizione area potenza età_veicolo età classe marca alimentazione "
        "densità regione",
    ),
    "fremotor2freq9907b": Right(
        roles("Expo", "NbClaim", policy="IDpol"),
        "IDpol Year",
        "",
        "vakuutus vuosi vahinkojen_lkm vakuutusaika käyttö tyyppi teho",
    ),
    "lossalaefull": Right(
        roles(cost="Loss"),
        "ALAE Censored",
        "Limit",
        "Schadenhöhe Regulierungskosten Deckungssumme zensiert",
        sure=False,
    ),
}
NAMES = [long_if(name, name in ("freMTPL2freq", "fremotor2freq9907b")) for name in PORTFOLIOS]


def assert_right(spec, table, right, names):
    assert spec.table("data") == {key: names[name] for key, name in right.roles.items()}
    barred = [*right.roles.values(), *right.never.split()]
    assert spec.rated == [names[name] for name in table if name not in barred]
    assert {f"smooth({names[name]})" for name in right.smooth.split()} <= set(spec.terms)
    assert ("It passes check" in spec.text) != bool(spec.unsure) and bt.check(
        spec.settle()
    ).rows_read


@pytest.mark.parametrize("name", NAMES)
def test_each_portfolio_gets_the_right_spec(name, tmp_path):
    table, right = bt.datasets.load(name), PORTFOLIOS[name]
    spec = init(tmp_path, table)
    assert (not spec.unsure) == right.sure
    assert_right(spec, table, right, {x: x for x in table})


@pytest.mark.parametrize("name", NAMES)
def test_each_portfolio_gets_the_right_spec_with_headers_in_another_language(name, tmp_path):
    table, right = bt.datasets.load(name), PORTFOLIOS[name]
    names = dict(zip(table, right.foreign.split(), strict=True))
    assert_right(init(tmp_path, table.rename(columns=names)), table, right, names)


@pytest.mark.parametrize("name", NAMES)
def test_with_meaningless_headers_each_wrong_choice_is_named_as_unsure(name, tmp_path):
    right = PORTFOLIOS[name]
    table, names = nameless(bt.datasets.load(name))
    spec = init(tmp_path, table)
    wrong = [x for key, x in spec.table("data").items() if x != names.get(right.roles.get(key))]
    barred = [names[x] for x in (*right.roles.values(), *right.never.split())]
    wrong += [x for x in spec.rated if x in barred]
    assert [x for x in wrong if f'"{x}"' not in spec.unsure] == []
    if right.sure:
        assert spec.table("data") == {key: names[x] for key, x in right.roles.items()}


def test_postcodes_are_a_random_effect_whatever_they_are_called(tmp_path):
    table, names = nameless(bt.datasets.load("beMTPL97"))
    spec = init(tmp_path, table)
    assert f"(1 | {names['postcode']})" in spec.terms and "coordinates = " in spec.text


@pytest.mark.parametrize("name", ["fremotor1prem0304a", "fremotor1freq0304a", "freMTPL2sev"])
def test_a_file_that_is_half_of_a_portfolio_says_so(name, tmp_path):
    spec = init(tmp_path, bt.datasets.load(name))
    expected = '"Windscreen"' if "freq" in name else "--claims"
    assert expected in spec.unsure and not {"IDpol", "Year", "PremTot"} & set(spec.rated)
