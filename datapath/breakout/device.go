package breakout

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/tun"
)

var errTaken = errors.New("it exists; is another gateway running in this network namespace?")

// openDevice also takes one that exists if it is to be lasting. The kernel lets one process have it at a time.
func openDevice(lasting bool) (tun.Device, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("/dev/net/tun: %w", err)
	}
	request, _ := unix.NewIfreq(Device) // fails on a long name only
	flags := uint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	if !lasting {
		flags |= unix.IFF_TUN_EXCL
	}
	request.SetUint16(flags)
	if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err == nil && lasting {
		err = unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 1)
	}
	if err != nil {
		unix.Close(fd)
		if errors.Is(err, unix.EBUSY) {
			return nil, errTaken
		}
		return nil, err
	}
	device, _, err := tun.CreateUnmonitoredTUNFromFD(fd)
	return device, err
}

// letGo has a lasting device go when it is closed.
func letGo(device tun.Device) (failed error) {
	raw, err := device.File().SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { failed = unix.IoctlSetInt(int(fd), unix.TUNSETPERSIST, 0) })
	}
	if errors.Is(failed, unix.EBADFD) { // someone has deleted it
		return nil
	}
	return errors.Join(err, failed)
}
