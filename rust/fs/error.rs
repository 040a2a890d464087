// SPDX-License-Identifier: GPL-2.0

//! The engine's errors as errno values.

use crate::engine;
use crate::ondisk::Flaw;
use crate::sys::prelude::*;

impl From<engine::Error> for Error {
    fn from(error: engine::Error) -> Self {
        use engine::Error::*;
        match error {
            Damaged(damage) if damage.flaw == Flaw::Checksum => EBADMSG,
            Damaged(damage) if damage.flaw == Flaw::Unreadable => EIO,
            Damaged(_) => EUCLEAN,
            Io | EarlyIo => EIO,
            ReadOnly => EROFS,
            NoMemory => ENOMEM,
            NoSpace => ENOSPC,
            OverQuota => EDQUOT,
            Exists => EEXIST,
            NotFound => ENOENT,
            NotEmpty => ENOTEMPTY,
            TooManyLinks => EMLINK,
            TooBig => EFBIG,
            Invalid => EINVAL,
            Unsupported => EOPNOTSUPP,
        }
    }
}

/// An error of the quota code, which can also refuse, as what it is to the engine.
pub(super) fn refusal(error: Error) -> engine::Error {
    if error == EDQUOT {
        engine::Error::OverQuota
    } else if error == ENOSPC {
        engine::Error::NoSpace
    } else if error == EOPNOTSUPP {
        engine::Error::Unsupported
    } else if error == EFBIG {
        engine::Error::TooBig
    } else {
        failure(error)
    }
}

/// An error of the device or the journal, as the failure that it is to the engine.
pub(super) fn failure(error: Error) -> engine::Error {
    if error == ENOMEM {
        engine::Error::NoMemory
    } else if error == EROFS {
        engine::Error::ReadOnly
    } else {
        engine::Error::Io
    }
}
