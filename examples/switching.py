"""Three ways to treat old samples, on a plant that switches at step 300."""

import jax
import jax.numpy as jnp

import pgac_jax as pg

jax.config.update("jax_enable_x64", True)

before, after = jnp.array([[0.9, 0.3], [0.0, 0.8]]), jnp.array([[0.7, 0.6], [-0.3, 0.9]])
plant = pg.LinearPlant(lambda t: jnp.where(t < 300, before, after), B=[0.0, 1.0])
memories = {"no forgetting": {}, "forgetting 0.98": {"forgetting": 0.98}, "window 100": {"window": 100}}
controllers = {name: pg.AdaptiveLQR(Q=1, R=1, probing=1.0, **memory) for name, memory in memories.items()}
found = pg.compare(plant, controllers, trials=500, steps=800)
print(found)
found.plot().savefig("switching.png")
print("\nWrote switching.png")
