// Package lab builds small networks of namespaces, for the demo and the tests.
// They have no names, so they go with the process, however that ends.
package lab
