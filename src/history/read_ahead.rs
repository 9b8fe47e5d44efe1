//! Reads a source on a thread of its own, so that unpacking a file and parsing it overlap.

use std::io::{self, Cursor, Read};
use std::sync::mpsc::{Receiver, sync_channel};

const BLOCK_BYTES: u64 = 64 << 10;
const BLOCKS_AHEAD: usize = 4;

pub struct ReadAhead {
    blocks: Receiver<io::Result<Vec<u8>>>,
    block: Cursor<Vec<u8>>,
}

impl ReadAhead {
    /// The thread ends with the source, at its first error, or once this is dropped.
    pub fn new(mut source: impl Read + Send + 'static) -> io::Result<Self> {
        let (sender, blocks) = sync_channel(BLOCKS_AHEAD);
        std::thread::Builder::new().name("unpack".to_owned()).spawn(move || {
            loop {
                let mut block = Vec::with_capacity(BLOCK_BYTES as usize);
                let outcome = source.by_ref().take(BLOCK_BYTES).read_to_end(&mut block);
                // What came before an error is still good.
                if !block.is_empty() && sender.send(Ok(block)).is_err() {
                    break;
                }
                match outcome {
                    Ok(0) => break,
                    Ok(_) => {}
                    Err(error) => {
                        let _ = sender.send(Err(error));
                        break;
                    }
                }
            }
        })?;
        Ok(Self { blocks, block: Cursor::default() })
    }
}

impl Read for ReadAhead {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.block.position() == self.block.get_ref().len() as u64
            && let Ok(next) = self.blocks.recv()
        {
            self.block = Cursor::new(next?);
        }
        self.block.read(buffer)
    }
}
