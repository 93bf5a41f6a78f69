// Package tft is the traffic flow template, which says what a bearer carries (TS 24.008 10.5.6.12).
package tft
