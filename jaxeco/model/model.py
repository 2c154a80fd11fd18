from jaxeco.system.model import About, Model  # noqa: F401
