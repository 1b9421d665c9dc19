from bayes_tariff.cli import main

main()
