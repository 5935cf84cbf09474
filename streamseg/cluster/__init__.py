"""Several workers as one service: a shard for each partition, and one pool and model for all.

Kafka decides who owns which partition. The workers share everything else through the state's
folder, using only what an object store offers too: write whole, read, list and remove.
"""
