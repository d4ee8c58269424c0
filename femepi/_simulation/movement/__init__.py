"""How a study's people move, as operators for the engine."""
