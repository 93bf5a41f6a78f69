package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"epdg/config"
)

// parts are how to stop what has been started, in the order of starting.
type parts []func() error

func (p *parts) keep(resource io.Closer, err error) error {
	if err == nil {
		*p = append(*p, resource.Close)
	}
	return err
}

func (p *parts) undoWithin(c *config.Config, stop func(context.Context)) {
	*p = append(*p, func() error {
		ctx, cancel := context.WithTimeout(context.Background(), c.StopTimeout)
		defer cancel()
		stop(ctx)
		return nil
	})
}

func (p *parts) Close() error {
	var errs []error
	for _, undo := range slices.Backward(*p) {
		errs = append(errs, undo())
	}
	*p = nil
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("stopping: %w", err)
	}
	return nil
}
