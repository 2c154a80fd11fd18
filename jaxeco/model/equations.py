from jaxeco.system.text.equations import Equations  # noqa: F401
