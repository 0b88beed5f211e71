package lab

import (
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
)

// Throttle puts a TBF queue on what leaves by the end, long enough to lose nothing in a scenario.
func (e *End) Throttle(bytesPerSecond uint64) error {
	const burst, limit = 2000, 64 << 20
	return e.withLink(func(link netlink.Link) error {
		return netlink.QdiscReplace(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
			Rate:       bytesPerSecond, Limit: limit, Buffer: netlink.Xmittime(bytesPerSecond, burst),
		})
	})
}

// Backlog returns how long the packets in the end's queue will take to leave.
func (e *End) Backlog() (backlog time.Duration, err error) {
	err = e.withLink(func(link netlink.Link) error {
		queues, err := netlink.QdiscList(link)
		for _, q := range queues {
			if tbf, ok := q.(*netlink.Tbf); ok && tbf.Statistics != nil && tbf.Statistics.Queue != nil {
				backlog = time.Duration(tbf.Statistics.Queue.Backlog) * time.Second / time.Duration(tbf.Rate)
				return nil
			}
		}
		return errors.Join(err, errors.New("it has no TBF queue"))
	})
	return backlog, err
}

// SetUp sets the interface up or down. The other end gains or loses its carrier.
func (e *End) SetUp(up bool) error {
	if up {
		return e.withLink(netlink.LinkSetUp)
	}
	return e.withLink(netlink.LinkSetDown)
}

func (e *End) withLink(f func(netlink.Link) error) error {
	return e.Node.Do(func() error {
		link, err := netlink.LinkByName(e.Interface)
		if err == nil {
			err = f(link)
		}
		if err != nil {
			return fmt.Errorf("%s of %s: %w", e.Interface, e.Node.Name, err)
		}
		return nil
	})
}
