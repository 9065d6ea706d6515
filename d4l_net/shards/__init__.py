"""What a shard is, how the shards of all sites come to agree, and how samples are prepared."""
