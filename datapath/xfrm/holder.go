package xfrm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel takes ESP out of UDP only while a socket asks for that. So a small process holds a copy of each such socket.
// It serves one gateway at a time, of any version, which sends one of these octets.
const (
	askForSockets = 'g' // it answers with the same, and the sockets
	holdSockets   = 'h' // those that come with it, in the place of any others
	quit          = 'q'
)

const (
	holderAddress = "@epdg-holder"
	// holdFor is how long the holder waits for the next gateway.
	holdFor        = 10 * time.Minute
	holderPatience = 5 * time.Second
	maxSockets     = 253 // SCM_MAX_FD
)

// Hold is the whole work of the process that [datapath.OffloadOptions.Holder] starts. It returns when it is no longer needed.
func Hold(ctx context.Context) error {
	file := os.NewFile(3, "listener")
	opened, err := net.FileListener(file)
	listener, ok := opened.(*net.UnixListener)
	if err != nil || !ok {
		return errors.New("xfrm: only a gateway can start the holder, since it needs a socket of the gateway's")
	}
	file.Close()
	return hold(ctx, listener, holdFor)
}

func hold(ctx context.Context, listener *net.UnixListener, wait time.Duration) error {
	var sockets []int
	var gateway *net.UnixConn
	defer func() { // in this order, since the gateway takes the last as word of the others
		closeAll(sockets)
		if listener.Close(); gateway != nil {
			gateway.Close()
		}
	}()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	for until := time.Now().Add(wait); ; gateway.Close() {
		err := listener.SetDeadline(until)
		if err == nil {
			gateway, err = listener.AcceptUnix()
		}
		if ctx.Err() != nil || errors.Is(err, os.ErrDeadlineExceeded) {
			return nil
		}
		if err != nil {
			return err
		}
		if checkPeer(gateway) == nil {
			if !serve(ctx, gateway, &sockets) {
				return nil
			}
			until = time.Now().Add(wait)
		}
	}
}

// serve reports whether to wait for another gateway.
func serve(ctx context.Context, gateway *net.UnixConn, sockets *[]int) bool {
	defer context.AfterFunc(ctx, func() { gateway.Close() })()
	for {
		switch word, sent, err := receive(gateway); {
		case err != nil:
			return true
		case word == holdSockets:
			closeAll(*sockets)
			*sockets = sent
		case word == askForSockets:
			_ = send(gateway, word, *sockets) // if the gateway has gone, the next read says so
		default:
			return word != quit
		}
	}
}

func send(conn *net.UnixConn, word byte, sockets []int) error {
	var rights []byte
	if len(sockets) > 0 {
		rights = unix.UnixRights(sockets...)
	}
	_, _, err := conn.WriteMsgUnix([]byte{word}, rights, nil)
	return err
}

func receive(conn *net.UnixConn) (word byte, sockets []int, _ error) {
	data, rights := make([]byte, 1), make([]byte, unix.CmsgSpace(4*maxSockets))
	_, n, _, _, err := conn.ReadMsgUnix(data, rights)
	if err != nil {
		return 0, nil, err
	}
	if messages, _ := unix.ParseSocketControlMessage(rights[:n]); len(messages) > 0 {
		sockets, err = unix.ParseUnixRights(&messages[0])
	}
	return data[0], sockets, err
}

func closeAll(sockets []int) {
	for _, socket := range sockets {
		unix.Close(socket)
	}
}

var errStranger = errors.New("another user's process is at " + holderAddress)

// checkPeer is needed since anyone may bind an abstract address, or connect to it.
func checkPeer(conn *net.UnixConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, func(fd int) error {
		peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err == nil && int(peer.Uid) != os.Geteuid() {
			return errStranger
		}
		return err
	})
}

// holder is a gateway's connection to that process.
type holder struct{ *net.UnixConn }

var holderAddr = &net.UnixAddr{Net: "unixpacket", Name: holderAddress}

// findHolder looks in the calling thread's network namespace.
func findHolder() (*holder, error) {
	conn, err := net.DialUnix(holderAddr.Net, nil, holderAddr)
	if err != nil {
		return nil, err
	}
	if err := checkPeer(conn); err != nil {
		conn.Close()
		return nil, err
	}
	return &holder{conn}, nil
}

func hasHolder() bool {
	h, err := findHolder()
	if err == nil {
		h.Close()
	}
	return err == nil
}

// startHolder listens for it, so that there is no need to wait until it runs.
func startHolder(command []string) (*holder, error) {
	if len(command) == 0 {
		return nil, errors.New("no command is named for it")
	}
	listener, err := net.ListenUnix(holderAddr.Net, holderAddr)
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	file, err := listener.File()
	if err != nil {
		return nil, err
	}
	defer file.Close()
	process := exec.Command(command[0], command[1:]...)
	process.ExtraFiles, process.SysProcAttr = []*os.File{file}, &syscall.SysProcAttr{Setsid: true}
	if err := process.Start(); err != nil {
		return nil, err
	}
	go process.Wait() //nolint:errcheck // only so that it leaves no zombie
	return findHolder()
}

func (h *holder) ask(word byte) ([]int, error) {
	if err := errors.Join(h.SetReadDeadline(time.Now().Add(holderPatience)), send(h.UnixConn, word, nil)); err != nil {
		return nil, err
	}
	_, sockets, err := receive(h.UnixConn)
	return sockets, err
}

// dismiss returns once the holder has closed its sockets.
func (h *holder) dismiss() error {
	_, err := h.ask(quit)
	if err == nil || errors.Is(err, io.EOF) || errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET) {
		return nil
	}
	return fmt.Errorf("ending the holder of the sockets: %w", err)
}
