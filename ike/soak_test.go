//go:build soak

package ike

import "testing"

func TestSoakATunnelSurvivesAKillAtEveryStep(t *testing.T) { killAtEachStep(t, 25, 1) }
