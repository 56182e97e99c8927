"""Steps in a Ball, a Box or no set, fused for the CPU. `backend.py` drives the compiled passes.

A step is a few passes over tiles that fit the cache. The first finds any gradient that is not
finite, and the parameters change only in the later ones.

A *tile* holds several short vectors, or one *chunk* of a long one. A *window* is a tile with the
*halo* of neighbouring elements that its step depends on, and a *piece* is one vector's share of a
tile. The *job* is the record that describes all this to the compiled code.

The passes use up to ``torch.get_num_threads()`` threads. Their results do not depend on that
number, since each piece has its own sums, and those are added up in a fixed order.
"""
