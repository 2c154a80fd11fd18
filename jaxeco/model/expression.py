from jaxeco.system.text.expression import Node  # noqa: F401
