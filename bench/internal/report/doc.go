// Package report shows the outcome of a run: as text, or as a page that needs no other file.
package report
