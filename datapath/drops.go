package datapath

// Drop is a reason for dropping a packet. bpf/tables.h has the same numbers.
type Drop uint8

// The reasons.
const (
	DropMalformed          Drop = iota // not a well-formed ESP packet
	DropUnknownSPI                     // for no Child SA
	DropReplay                         // seen before, or too old to tell
	DropIntegrity                      // damaged or forged
	DropDummy                          // sent to be discarded
	DropInnerMalformed                 // not a well-formed IP packet
	DropSourceAddress                  // from an address that is not the handset's
	DropSelector                       // outside the traffic selectors
	DropNoTunnel                       // for an address that no handset has
	DropSequenceExhausted              // the Child SA has no sequence numbers left
	DropSendFailed                     // the kernel would not take it
	DropNotTunnelled                   // came toward a PDN or a handset from the SWu side, in clear
	DropNoBearer                       // matches the packet filters of no bearer
	DropRate                           // past the rate that is authorised
	DropBacklog                        // in a train, of which the forwarder has too much waiting
	DropInClear                        // would have left on the SWu side, or by no egress, in clear
	DropHostService                    // from a handset to the gateway's host
	DropGTPMalformed                   // not a well-formed GTP-U message that we understand
	DropUnknownTEID                    // for no bearer
	DropWrongPGW                       // from another address than that of its tunnel's PGW
	DropDestinationAddress             // from a PGW, for an address that is not the handset's
	DropOvertaken                      // waited for a process that stood still, while the offload went on
	dropReasons

	noDrop = dropReasons
)

var dropNames = [dropReasons]string{
	"malformed", "unknown_spi", "replay", "integrity", "dummy", "inner_malformed", "source_address",
	"selector", "no_tunnel", "sequence_exhausted", "send_failed", "not_tunnelled", "no_bearer", "rate",
	"backlog", "in_clear", "host_service",
	"gtp_malformed", "unknown_teid", "wrong_pgw", "destination_address", "overtaken",
}

func (d Drop) String() string { return dropNames[d] }

// Drops counts dropped packets by reason.
type Drops map[Drop]uint64

// Drops adds up the drops of the forwarder, the offload and the egress. It has every reason.
func (d *Datapath) Drops() Drops {
	total := Drops{}
	var egress, offload Drops
	if d.options.Egress != nil {
		egress = d.options.Egress.Drops()
	}
	if d.options.Offload != nil {
		offload = d.options.Offload.Drops()
	}
	for reason := range dropReasons {
		total[reason] = d.drops[reason].Load() + egress[reason] + offload[reason]
	}
	return total
}

func (d *Datapath) count(reason Drop, packets int) {
	if reason != noDrop && packets > 0 {
		d.drops[reason].Add(uint64(packets))
	}
}
