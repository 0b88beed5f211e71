# The ports and nodes that are down, such as ["s1:2", s3]. The agent follows this file as it changes.
version: 1
down: []
