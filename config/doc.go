// Package config turns a YAML file into validated, typed settings.
//
// All that is known of a key stands at its field, and docs/settings.md and the JSON Schema are made from that.
// The comment describes it, and may end with "Default: " and words. The tags are:
//
//	default  its value, as in a file; a list's entries are parted by spaces
//	range    "1..9", or "0|1s..1h" if zero is allowed too
//	most     the most entries of a list
//	reload   "live" or "restart", also for the keys below it; without any, "restart"
//
// Start at [Config] in config.go for the keys, and at [Loader.Load] in load.go for how a file is read.
package config
