// Package test runs the built program against strongSwan and tshark, and checks the manual and the imports of the tree.
package test
