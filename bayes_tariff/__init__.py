from bayes_tariff import datasets
from bayes_tariff.spec.spec import Spec
