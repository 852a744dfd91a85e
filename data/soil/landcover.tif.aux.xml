<PAMDataset><PAMRasterBand band="1"><CategoryNames><Category></Category><Category>arable</Category><Category>grass</Category><Category>forest</Category></CategoryNames></PAMRasterBand></PAMDataset>
