from jaxeco.cli import main

main()
