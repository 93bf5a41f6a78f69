// Package yamlfile reads YAML that people have written, and says where it is wrong.
package yamlfile
